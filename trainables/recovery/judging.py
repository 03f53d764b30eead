"""No repair may do harm, so each is judged on held-out samples, and kept only if it helps.

With labels, the task's metric decides. But a few hundred samples often cannot tell two scores apart, and the
distance from the dense model's outputs has far less noise. So it decides then, as it does without labels.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from trainables.data.dataset import Split
from trainables.layers.finding import batch_norms
from trainables.layers.modes import evaluating
from trainables.recovery.calibration.every_output import EveryOutput, divergence, with_every_output
from trainables.recovery.calibration.samples import temperature_for
from trainables.recovery.norms import EstimateNorms
from trainables.recovery.steps import Damage, Mended, Step, repair
from trainables.runtime.batches import Targets
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.nested import leaves
from trainables.runtime.seeds import seeded, seeded_generator
from trainables.task import Task

Answer = tuple[EveryOutput, Targets]  # A model's outputs for one batch, with the batch's targets.

JUDGED_SAMPLES = 256
REFIT, NEW_STATISTICS = "the refit", "new BatchNorm statistics"

_MOST_OUTPUT_BYTES = 1 << 27  # Fewer samples are judged where their outputs would take more.
_BATCH = 64
_WORST = 1e30
# A difference in the metric is clear from so many standard errors on. A trial compares many pairs of models,
# and at two, five samples that turn right by chance would overrule the distance.
_CLEAR = 3
_SAMPLES_FOR_A_RIVAL = 256
_FITS_UNDONE = (2, 4, 8)


@dataclass(frozen=True)
class Mark:
    """How a model did on the held-out samples. Less is better for the loss and the distance."""

    loss: float = _WORST
    distance: float = _WORST  # From the dense model's outputs. Without a dense model, it is the loss.
    score: float | None = None  # None without labels, or if the metric fails on so few samples.
    by_sample: np.ndarray | None = None


class Judge:
    """Marks models on samples that no fit has seen. It is false if the data had none to spare."""

    def __init__(self, task: Task, seed: int, dense: Callable[[], nn.Module] | None) -> None:
        self._task, self._seed, self._dense = task, seed, dense
        self.has_labels = "val" not in task.data.unlabelled

    def __bool__(self) -> bool:
        return self._task.data.held_out != 0

    @cached_property
    def samples(self) -> Split:
        val, held_out = self._task.data.val, self._task.data.held_out
        most = min(JUDGED_SAMPLES, max(2, _MOST_OUTPUT_BYTES // max(self._task.output_bytes, 1)))
        unseen = val.of_rows(np.arange(held_out)) if held_out else val
        return unseen.sample(most, seeded_generator(self._seed, "judging"))

    @cached_property
    def wanted(self) -> list[Answer] | None:
        """The dense model's answers, or None if the trial has no dense model."""
        return self.answers(self._dense()) if self._dense else None

    @torch.no_grad()
    def answers(self, model: nn.Module) -> list[Answer]:
        batches, call = self.samples.tracked_batches("judging", _BATCH), self._task.objective.call
        seen: list[EveryOutput] = []
        with evaluating(model), with_every_output(model, seen.append), seeded(self._seed, "judging"):
            return [((call(model, inputs, targets), seen.pop()[1]), targets) for inputs, targets in batches]

    def mark(self, model: nn.Module) -> Mark:
        return self.mark_of(self.answers(model))

    @torch.no_grad()
    def mark_of(self, answers: list[Answer]) -> Mark:
        objective, temperature = self._task.objective, temperature_for(self._task)
        own = [(outputs, targets) for (outputs, _), targets in answers]
        if not all(each.isfinite().all() for outputs, _ in own for each in leaves(outputs)):
            return Mark()
        distance = loss = _mean(objective.loss(*batch) for batch in own)
        if self.wanted:
            pairs = zip(answers, self.wanted, strict=True)
            distance = _mean(
                divergence(objective, found[0], wanted[0], temperature) for found, wanted in pairs
            )
        if not self.has_labels:
            return Mark(distance, distance)
        try:
            scores, by_sample = objective.judge_by_sample(own)
        except Exception as error:  # So few samples may lack a class that the score needs.
            raise_if_out_of_memory(error)
            return Mark(loss, distance)
        return Mark(loss, distance, scores["score"], by_sample)

    @contextmanager
    def remembering(self, model: nn.Module) -> Iterator[Callable[[], None]]:
        """Yield a function that gives the model's tensors the values that they have now."""
        yield remembered([*model.parameters(), *model.buffers()])

    def is_mended_better(self, new: Mark, old: Mark) -> bool:
        """Whether a repair without labels, which aims at the dense model, has helped."""
        return (self._clear_gain(new, old) or old.distance - new.distance) > 0

    def is_trained_better(self, new: Mark, old: Mark) -> bool:
        """Whether fine-tuning has helped. It may rightly leave the dense model, so its own loss stands in."""
        share = self._task.conditions.finetune.distill
        fall = (1 - share) * (old.loss - new.loss) + share * (old.distance - new.distance)
        return (self._clear_gain(new, old) or fall) > 0

    def _clear_gain(self, new: Mark, old: Mark) -> float:
        """What the metric has gained, or 0 if that may be noise."""
        if new.score is None or old.score is None:
            return 0
        merit, noise = self._task.objective.metric.merit, 0.0
        if new.by_sample is not None and old.by_sample is not None:
            differences = new.by_sample.astype(float) - old.by_sample
            noise = _CLEAR * float(differences.std()) / math.sqrt(len(differences))
        return gain if abs(gain := merit(new.score) - merit(old.score)) > noise else 0


@dataclass(frozen=True)
class JudgedNorms:
    """Gives new statistics to the BatchNorms that are not mended, if that helps."""

    estimate: EstimateNorms
    judge: Judge

    def mend(self, model: nn.Module, damage: Damage, mended: frozenset[str]) -> Mended:
        norms = {name: norm for name, norm in batch_norms(model).items() if norm.track_running_stats}
        if not (stale := frozenset(norms.keys() - mended)):
            return Mended()
        if not self.judge:
            return Mended(stale, (too_few_samples_for(NEW_STATISTICS),), {NEW_STATISTICS: False})
        old, go_back = (
            self.judge.mark(model),
            remembered(each for name in stale for each in norms[name].buffers()),
        )
        self.estimate.mend(model, damage, mended)
        if not (helps := self.judge.is_mended_better(self.judge.mark(model), old)):
            go_back()
        return Mended(stale, kept={NEW_STATISTICS: helps})


@dataclass(frozen=True)
class JudgedRefit:
    """Takes a refit's steps, and undoes them unless they beat both doing nothing and new statistics alone."""

    steps: Sequence[Step]
    norms: JudgedNorms

    def mend(self, model: nn.Module, damage: Damage, mended: frozenset[str]) -> Mended:
        with self.norms.judge.remembering(model) as go_back:
            return self._judged(model, damage, mended, go_back)

    def _judged(
        self, model: nn.Module, damage: Damage, mended: frozenset[str], go_back: Callable[[], None]
    ) -> Mended:
        rivals = [(judge := self.norms.judge).mark(model)]
        if replace(self.norms.estimate, samples=_SAMPLES_FOR_A_RIVAL).mend(model, damage, mended).layers:
            rivals.append(judge.mark(model))
            go_back()
        done = repair(model, damage, [*self.steps, self.norms], mended)
        new = judge.mark(model)
        if all(judge.is_mended_better(new, rival) for rival in rivals):
            return replace(done, kept={REFIT: True} | done.kept)
        go_back()
        # A refit that changes nothing, as when no layer follows EDMD's block, is worth no note.
        notes = done.notes if new.distance == rivals[0].distance else (*done.notes, _REFIT_LEFT_OUT)
        return Mended(notes=notes, kept={REFIT: False})


_REFIT_LEFT_OUT = "the refit did not help on held-out samples, so it was left out."


class LastFits:
    """The last few layers that a refit has fitted, which may be better off as they were.

    Least squares shrinks a layer's outputs to lower their noise at each position. A pooling averages that
    noise away, and passes the shrinking on. With factors alone there is little else for those fits to mend.
    """

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._fits: deque[tuple[list[Tensor], Callable[[], None]]] = deque(maxlen=max(_FITS_UNDONE))
        self._count = 0

    def before_fitting(self, *changing: Tensor | None) -> None:
        tensors = [each for each in changing if each is not None]
        self._fits.append((tensors, remembered(tensors)))
        self._count += 1

    def undo_if_better(self, model: nn.Module) -> None:
        """Undo as many of the fits, from the last one back, as leaves the best model. Half always stay."""
        judge, tensors = self._judge, [each for own, _ in self._fits for each in own]
        best, go_to_the_best = judge.mark(model), remembered(tensors)
        for count, (_, go_back) in enumerate([*reversed(self._fits)][: self._count // 2], start=1):
            go_back()
            if count in _FITS_UNDONE and judge.is_mended_better(mark := judge.mark(model), best):
                best, go_to_the_best = mark, remembered(tensors)
        go_to_the_best()


def too_few_samples_for(repair: str) -> str:
    return f"there are too few samples to hold some out and judge {repair}, so that was left out."


def remembered(tensors: Iterable[Tensor]) -> Callable[[], None]:
    """Keep the tensors' values. Returns a function that puts them back, in place."""
    values = [(each, each.detach().clone()) for each in tensors]

    @torch.no_grad()
    def go_back() -> None:
        for tensor, value in values:
            tensor.copy_(value)

    return go_back


def _mean(values: Iterable[Tensor]) -> float:
    return float(torch.stack([*values]).mean().nan_to_num(_WORST, _WORST))
