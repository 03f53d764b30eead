"""Checking the models in a study's folder before the study goes on."""

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ranking import selected_trials
from orchestrator.ledger.rows import Row
from search_spaces.errors import InputError, WorkError
from trainables.deploy.model_file import is_whole, load_model


def remove_damaged_models(rows: list[Row], folder: StudyFolder) -> None:
    """A model goes too if its results for the test samples are damaged, so that both are made again."""
    for row in rows:
        file, files = folder.model_file(row.trial), folder.files(row.trial)
        scores = files.sample_scores.local
        scores_are_damaged = scores and scores.is_file() and not files.read_sample_scores()
        if row.complete and file.is_file() and (scores_are_damaged or not is_whole(file)):
            file.unlink()


def rows_without_their_model(rows: list[Row], folder: StudyFolder) -> list[Row]:
    """Of the winners and the unpruned rows, whose models every study keeps."""
    selected = selected_trials(rows)
    kept = (row for row in rows if row.complete and (row.is_unpruned or row.trial in selected))
    return [row for row in kept if not folder.model_file(row.trial).is_file()]


def require_the_same_network(rows: list[Row], folder: StudyFolder) -> None:
    """A factory may read files that no hash covers. A stored model shows whether it still builds the same."""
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
