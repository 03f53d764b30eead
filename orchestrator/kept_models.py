"""Checking the models in a study's folder before the study goes on."""

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ranking import selected_trials
from orchestrator.ledger.rows import Row
from search_spaces.errors import InputError, WorkError
from trainables.checkpoint.model_file import is_whole, load_model


def rows_with_damaged_files(rows: list[Row], folder: StudyFolder) -> list[Row]:
    """The rows whose model or scores for the test samples cannot be read. A damaged model is deleted."""
    damaged = []
    for row in rows:
        model, files = folder.model_file(row.trial), folder.files(row.trial)
        if not (row.complete and model.is_file()):
            continue
        if not is_whole(model):
            model.unlink()
            damaged.append(row)
        elif (scores := files.sample_scores.local) and scores.is_file() and not files.read_sample_scores():
            damaged.append(row)
    return damaged


def rows_without_their_model(rows: list[Row], folder: StudyFolder) -> list[Row]:
    """The winners and the unpruned rows whose model is missing, though every study keeps those."""
    selected = selected_trials(rows)
    kept = (row for row in rows if row.complete and (row.is_unpruned or row.trial in selected))
    return [row for row in kept if not folder.model_file(row.trial).is_file()]


def require_the_same_network(rows: list[Row], folder: StudyFolder) -> None:
    """Refuse a factory that cannot rebuild a stored model. It may read files that no hash covers."""
    files = (folder.model_file(row.trial) for row in rows if row.complete)
    if (file := next(filter(is_whole, files), None)) is None:
        return
    try:
        load_model(file, folder.path)
    except WorkError:
        raise InputError(
            f"model: it computes something else than when {folder.path} was started, as after an edit to a "
            "file that its factory reads. Restore that, or start a new study with --out."
        ) from None
