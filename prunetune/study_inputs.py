"""What an export needs of the study's data: how it was held, and for int8 the samples themselves."""

from typing import Any

from orchestrator.ledger.snapshot import Snapshot
from search_spaces.errors import InputError
from search_spaces.facts import HeldInputs, StudyFacts
from trainables.batches import Inputs
from trainables.data.dataset import Dataset
from trainables.data.framing import Framing
from trainables.deploy.raw_inputs import Arrays, Photos, RawInputs, Table
from trainables.layers import with_autograd
from trainables.models.fitting import fit_together, load_study_data
from trainables.nested import leaves
from trainables.objectives.base import TaskObjective


def held_inputs(snapshot: Snapshot, example: Inputs) -> HeldInputs | None:
    """Read from the data again, for a study that did not record it. None if the data is gone too."""
    study, facts = snapshot.study, snapshot.facts
    if facts.held or facts.reading.keys() & {"text", "image", "columns"}:
        return facts.held
    offline = study.model_copy(update={"data": study.data.model_copy(update={"download": False})})
    try:
        held = load_study_data(offline).held
    except InputError:
        return None
    return held if held and held.values == _as_the_model_takes(example).values else None


def raw_inputs(facts: StudyFacts, held: HeldInputs | None, example: Inputs, names: Any) -> RawInputs | None:
    """The steps that `--raw` builds in. None for texts. `example` and `names` are the model's inputs'."""
    if "text" in facts.reading:
        return None
    if "image" in facts.reading:
        cuts = Framing(example.shape[-1]).steps in facts.reading["image"]
        return Photos(facts.normalization, example, cuts)
    if "columns" in facts.reading:
        return Table(facts.normalization, example, facts.reading)
    return Arrays(facts.normalization, held or _as_the_model_takes(example), example, names)


def _as_the_model_takes(example: Inputs) -> HeldInputs:
    return HeldInputs.of([each.numpy() for each in leaves(example)])


@with_autograd()
def data_at_hand(snapshot: Snapshot) -> tuple[Dataset, TaskObjective]:
    """The very samples of the study, as its models take them, and what judged those models."""
    study = snapshot.study
    remedy = f"If its files have moved, write their new paths into {snapshot.folder.study_file}."
    if str(study.data.factory).startswith("__main__:"):
        remedy = "The program that ran the study gave its data. Call results.export(..., int8=True) there."
    try:
        _, data, objective = fit_together(study, load_study_data(study))
    except InputError as error:
        raise _not_at_hand(
            f"it cannot be read as the study read it ({str(error).rstrip('.')})", remedy
        ) from None
    if snapshot.facts.contents.get("data") != data.fingerprint:
        raise _not_at_hand(f"{study.data} has changed since the study ran", "Restore it.")
    return data, objective


def _not_at_hand(reason: str, remedy: str) -> InputError:
    return InputError(
        f"--int8 calibrates on the study's training data, which is no longer at hand: {reason}. {remedy} "
        "Without --int8, an export needs only the study's folder."
    )
