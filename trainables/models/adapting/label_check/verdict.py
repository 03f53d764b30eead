"""What is done when trained weights do not fit their labels: a refusal, a caution, or another order."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import nn

from search_spaces.errors import InputError, counted, first_few
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import ACCURACY
from trainables.data.dataset import Dataset
from trainables.models.adapting.label_check.finding import Finding, Rescale, compare_with_labels
from trainables.models.adapting.label_check.numberings import Numbering, luck_of_lead
from trainables.models.adapting.outputs import classification_for
from trainables.objectives.base import TaskObjective
from trainables.objectives.classification import Classification
from trainables.objectives.regression import Regression
from trainables.outcome import Diverged
from trainables.runtime.seeds import seeded_everywhere, seeded_generator

TEXT_ORDER_NOTE = (
    "The weights fit the folders in torchvision's order, which sorts their names as text (1, 10, 11, 2), so "
    "the outputs stand for them in that order."
)

_TEXT_ORDER_LUCK = 0.05
_MOST_LISTED = 200
_FEWEST_TARGETS, _MOST_TARGETS = 32, 256
_CAUSES = {
    "minus one": "the labels count from 1, and the model's outputs from 0",
    "plus one": "the model has a class in front of the labels' first, such as a background",
    "to text order": "the model has the classes sorted as text, as in 1, 10, 11, 2",
    "from text order": "the labels number the classes sorted as text, as in 1, 10, 11, 2",
}
_SHIFTS = {"minus one": "Subtract 1 from each label", "plus one": "Add 1 to each label"}


@dataclass(frozen=True)
class Verdict:
    """What follows from a check of the labels that has not refused them."""

    cautions: Sequence[str] = ()
    reordered: DataSpec | None = None  # The data must be read again by this, with its classes in order.


def check_labels(
    model: nn.Module,
    data: Dataset,
    objective: TaskObjective,
    spec: DataSpec | None,
    rescale: Rescale,
    way_out: str | None,
) -> Verdict:
    """Refuse labels that are surely misnumbered for the trained model, and warn of those that are doubtful.

    `spec` is None for data that has no `classes` key. `way_out` is the setting that turns the check off.
    Without it, nothing is refused.
    """
    if isinstance(objective, Regression):
        return Verdict(_on_targets(model, data, objective))
    if not isinstance(objective, Classification):
        return Verdict()
    if (finding := compare_with_labels(model, data, objective, rescale)) is None:
        return Verdict()
    if spec and spec.form == "folder" and not spec.classes and _fits_text_order(finding, data.class_names):
        return Verdict(reordered=spec.model_copy(update={"classes": sorted(data.class_names)}))
    advice = finding.better and _renumbering(finding, data.class_names if spec else None)
    if finding.is_sure and way_out:
        raise InputError(
            f"data: the labels are not numbered as the model's outputs are. {advice} If you mean the labels "
            f"as they are, as for a new task, set {way_out}."
        )
    if finding.better and (finding.is_sure or len(finding.better.moved) > 1):
        doubt = (
            f"The labels may not be numbered as the model's outputs are. {advice} If the model is untrained, "
            "or meant for a new task, leave them."
        )
        return Verdict([doubt])
    at_chance = (
        f"{_score(finding)}, which is no better than chance, and it seems to have learnt no other numbering. "
        "Unless it is untrained or meant for a new task, check the labels and the inputs' scale."
    )
    return Verdict([at_chance] * finding.answers.are_at_chance)


def _fits_text_order(finding: Finding, names: Sequence[str]) -> bool:
    """Whether the weights do better on the classes sorted as text. Weak ones show that class by class."""
    if finding.better and finding.better.rule == "to text order":
        return True
    answers = finding.answers
    hits = np.argsort(np.argsort(names))[answers.labels] == answers.chosen
    gains = np.bincount(answers.labels, hits.astype(int) - answers.hits)
    return luck_of_lead(gains > 0, gains < 0) < _TEXT_ORDER_LUCK


def way_into_range(model: nn.Module, data: Dataset, labels: np.ndarray) -> str:
    """How to renumber labels that run past the outputs. Empty if neither the model nor their range tells."""
    distinct = np.unique(labels).tolist()
    if len(distinct) > data.classes:
        return ""
    finding = compare_with_labels(model, data, classification_for(model, data, ACCURACY.name)[0])
    if finding and finding.better and set(distinct) - {*range(data.classes)} <= finding.better.moved.keys():
        return f" {_renumbering(finding, None)}"
    if distinct == [-1, 1] and data.classes == 2:
        return " Give the label 0 in place of -1."
    counts_from_one = distinct[0] >= 1 and distinct[-1] == data.classes
    return " If they count from 1, subtract 1 from each." * counts_from_one


def _renumbering(finding: Finding, names: Sequence[str] | None) -> str:
    """Both scores, what the better numbering is, and how to get it."""
    better = finding.better
    assert better
    pairs = [
        f"{repr(names[label]) if names else label} is output {output}"
        for label, output in better.moved.items()
    ]
    cause = _CAUSES.get(better.rule) or f"label {first_few(pairs, 4)}"
    return f"{_score(finding)}, but {better.hits.mean():.0%} if {cause}. {_remedy(better, finding, names)}."


def _score(finding: Finding) -> str:
    hits = finding.answers.hits
    return f"On {counted(len(hits), 'sample')} from across the classes the model gets {hits.mean():.0%} right"


def _remedy(better: Numbering, finding: Finding, names: Sequence[str] | None) -> str:
    classes = finding.answers.classes
    if names and finding.is_whole and classes <= _MOST_LISTED:
        return f"Set data.classes to {_as_yaml(_in_output_order(better, names))}"
    if better.rule in _SHIFTS:
        return _SHIFTS[better.rule] + ", or list the model's classes in order in data.classes" * bool(names)
    if names:
        return "List the classes in data.classes, in the order of the model's outputs"
    if finding.is_whole and len(better.moved) <= _MOST_LISTED:
        return f"Renumber the labels by {better.moved}"
    return "Give each label the number of its class among the model's outputs"


def _in_output_order(numbering: Numbering, names: Sequence[str]) -> list[str]:
    """A name for each output. Those that no label means get the names that are left."""
    placed = {output: names[label] for label, output in numbering.outputs.items()}
    taken = set(placed.values())
    kept = {output: name for output, name in enumerate(names) if output not in placed and name not in taken}
    left = (name for name in names if name not in taken and name not in kept.values())
    return [placed.get(output) or kept.get(output) or next(left) for output in range(len(names))]


def _as_yaml(names: list[str]) -> str:
    """A list that YAML and Python both read as these names."""
    return json.dumps(names, ensure_ascii=False)


def _on_targets(model: nn.Module, data: Dataset, objective: Regression) -> list[str]:
    """A caution if a trained model's outputs are no closer to the targets than their mean."""
    if "train" in data.unlabelled or len(data.train) < _FEWEST_TARGETS:
        return []
    sample = data.train.sample(_MOST_TARGETS, seeded_generator(0, "labels"))
    judge = objective.for_small_samples
    try:
        with seeded_everywhere(0, "labels"):
            error, constant = judge.evaluate(model, sample)["score"], judge.constant_score(model, sample)
    except Diverged:
        return []
    caution = (
        f"On {len(sample)} training samples the model's RMSE is {error:.3g}, and the targets' mean alone has "
        f"{constant:.3g}. Unless it is untrained or meant for a new task, check the targets' order and "
        "units, and the inputs' scale."
    )
    return [caution] * (error > constant)
