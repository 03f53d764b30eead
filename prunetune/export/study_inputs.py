"""What an export needs of the study's data: how it was held, and for int8 the samples themselves."""

from orchestrator.ledger.snapshot import Snapshot
from orchestrator.provenance import why_read_otherwise
from search_spaces.errors import InputError
from search_spaces.migrations import read_otherwise_today
from search_spaces.records.facts import WINDOWS, StudyFacts
from trainables.data.dataset import Dataset
from trainables.data.sources.loading import load_data
from trainables.export.raw.arrays import as_the_model_takes
from trainables.layers.modes import with_autograd
from trainables.models.for_study import prepare_study
from trainables.objectives.base import TaskObjective
from trainables.runtime.batches import Inputs


def with_held_inputs(snapshot: Snapshot, example: Inputs) -> StudyFacts:
    """The study's facts. If they lack how its arrays were held, those are read again if they exist."""
    study, facts = snapshot.study, snapshot.facts
    if facts.held or facts.reading.keys() & {"text", "image", "columns", WINDOWS}:
        return facts
    offline = study.data.model_copy(update={"download": False})
    try:
        held = load_data(offline, study.task, trained=study.context.has_weights).held
    except InputError:
        return facts
    is_the_same_data = held and held.values == as_the_model_takes(example).values
    return facts.model_copy(update={"held": held}) if is_the_same_data else facts


@with_autograd()
def data_at_hand(snapshot: Snapshot) -> tuple[Dataset, TaskObjective]:
    """The study's own samples, as its models take them, and the objective that judged those models."""
    study = snapshot.reading_as_recorded(snapshot.study)
    remedy = f"If its files have moved, write their new paths into {snapshot.folder.study_file}."
    if str(study.data.factory).startswith("__main__:"):
        remedy = "The program that ran the study gave its data. Call results.export(..., int8=True) there."
    try:
        _, data, objective = prepare_study(study)
    except InputError as error:
        raise _not_at_hand(
            f"it cannot be read as the study read it ({str(error).rstrip('.')})", remedy
        ) from None
    if snapshot.facts.contents.get("data") != data.fingerprint:
        if read_otherwise_today(snapshot.facts):
            reason = why_read_otherwise(snapshot.facts, data).rstrip(".")
            raise _not_at_hand(reason, "Restore it, or run the study anew.")
        raise _not_at_hand(f"{study.data} has changed since the study ran", "Restore it.")
    return data, objective


def _not_at_hand(reason: str, remedy: str) -> InputError:
    return InputError(
        f"--int8 calibrates on the study's training data, which is no longer at hand: {reason}. {remedy} "
        "Without --int8, an export needs only the study's folder."
    )
