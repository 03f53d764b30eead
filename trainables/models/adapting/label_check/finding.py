"""Checking a trained model against the user's labels, on a few hundred samples that are not for the test."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.sections.metrics import ACCURACY
from trainables.data.dataset import Dataset, Split
from trainables.layers.copying import on_loan
from trainables.layers.modes import evaluating
from trainables.models.adapting.label_check.last_layer import LastLayer
from trainables.models.adapting.label_check.numberings import (
    FOLDS,
    Answers,
    Numbering,
    luck_of_lead,
    places_in_class,
)
from trainables.objectives.base import Scores, TaskObjective
from trainables.objectives.classification import Classification
from trainables.runtime.seeds import seeded_everywhere, seeded_generator

# From objectives to the data in the scale at which the model scores best by them.
Rescale = Callable[[Sequence[TaskObjective]], Dataset]

_SAMPLES = 256
_FIRST_LOOK = 64  # Where inputs are large and these look right, no more are read.
_LIKELY, _SURE = 0.05, 0.001  # The most that luck may have to do with a numbering's lead.
_FITS, _HINTS = 0.7, 0.55  # The mean recall of the classes that a numbering moves.
_TIMES_CHANCE = 3  # A rule is so unlikely to fit by accident that this many times chance will do.
_SEEMS_LEARNT, _IS_LEARNT = 0.5, 0.01  # The most that luck may have to do with the last layer's weights.


@dataclass(frozen=True)
class Finding:
    """How a model does on the labels as they are, and any numbering that suits it better."""

    answers: Answers
    better: Numbering | None = None
    is_sure: bool = False  # Whether the weights have learnt `better`, beyond doubt.
    is_whole: bool = False  # Whether `better` has an output for every label, even if the samples lack some.


def compare_with_labels(
    model: nn.Module, data: Dataset, objective: Classification, rescale: Rescale | None = None
) -> Finding | None:
    """Compare the model's answers with the labels, which may lie outside its outputs. None without either."""
    if not (names := [name for name in ("train", "val") if name not in data.unlabelled]):
        return None
    rows = _even_rows(np.asarray(data.splits[names[0]].targets))
    sample = data.splits[names[0]].of_rows(rows)
    first = sample.of_rows(np.arange(min(len(rows), max(_FIRST_LOOK, sample.fitting(_SAMPLES)))))
    if (answers := _answers(model, objective, first)) is None:
        return None
    if answers.look_right:
        return Finding(answers)
    # Wrong labels may have chosen a wrong scale, under which no numbering fits.
    scaled = rescale([_InAnyNumbering(ACCURACY, objective.classes, objective.form)]) if rescale else data
    sample = scaled.splits[names[0]].of_rows(rows)
    is_seen = len(first) == len(rows) and scaled.normalization == data.normalization
    if not is_seen and (answers := _answers(model, objective, sample)) is None:
        return None
    labelled = [np.asarray(each.targets) for name, each in data.splits.items() if name not in data.unlabelled]
    present = np.unique(np.concatenate(labelled)).tolist()
    best = answers.best_numbering(present, data.class_names)
    luck, recalls = luck_of_lead(best.hits, answers.hits), answers.recalls_of_the_moved(best)
    # A model that merely confuses two classes gains on one what it loses on the other, so both must fit.
    enough = min(_FITS, _TIMES_CHANCE / max(len(recalls), 1)) if best.rule else _FITS
    if not recalls or luck > _LIKELY or np.mean(recalls) < min(enough, _HINTS):
        return Finding(answers)
    fits = bool(luck < _SURE and len(recalls) > 1 and np.mean(recalls) >= enough)
    is_whole = len(best.outputs) == len(present)
    # Labels that lack 0 are evidence of their own, which a small last layer is too narrow to add to.
    if best.rule == "minus one":
        return Finding(answers, best, fits, is_whole)
    with _without_a_trace(model):
        layer = LastLayer.of(model, objective, sample, best)
    if layer and layer.luck > _SEEMS_LEARNT and not best.rule:
        return Finding(answers)
    return Finding(answers, best, bool(fits and layer and _has_learnt(layer, best)), is_whole)


def _has_learnt(layer: LastLayer, numbering: Numbering) -> bool:
    """False for an untrained layer, and for one of another task that only roughly tells the classes apart."""
    if layer.luck > _IS_LEARNT:
        return False
    is_no_accident = numbering.rule and len(numbering.moved) > _TIMES_CHANCE
    return bool(is_no_accident or luck_of_lead(layer.hits_if_refitted(), numbering.hits) > _LIKELY)


@dataclass(frozen=True)
class _InAnyNumbering(Classification):
    """Scores a model by its accuracy under the numbering that suits it best."""

    def scores(self, predictions: tuple[Tensor, Tensor], targets: Tensor) -> Scores:
        answers = Answers(targets.numpy(), predictions[0].numpy(), len(self.classes))
        return {"score": float(answers.best_numbering(targets.unique().tolist(), self.classes).hits.mean())}


def _even_rows(labels: np.ndarray) -> np.ndarray:
    """Rows that take a few samples of each class in turn, so that rare classes count like common ones."""
    generator = seeded_generator(0, "labels")
    rows = torch.randperm(len(labels), generator=generator).numpy()
    distinct, classes = np.unique(labels[rows], return_inverse=True)
    turns = torch.randperm(len(distinct), generator=generator).numpy()[classes]
    return rows[np.lexsort((turns, places_in_class(classes) // FOLDS))[:_SAMPLES]]


@contextmanager
def _without_a_trace(model: nn.Module) -> Iterator[None]:
    with on_loan(model), evaluating(model), seeded_everywhere(0, "labels"):
        yield


@torch.no_grad()
def _answers(model: nn.Module, objective: Classification, sample: Split) -> Answers | None:
    """The model's answers, or None if its outputs are not finite."""
    with _without_a_trace(model):
        batches = sample.tracked_batches("checking the labels")
        scores = torch.cat([objective.class_scores(objective.call(model, *each)) for each in batches])
    chosen = sample.in_row_order(scores.argmax(dim=1)).numpy()
    return None if scores.isnan().any() else Answers(np.asarray(sample.targets), chosen, scores.shape[1])
