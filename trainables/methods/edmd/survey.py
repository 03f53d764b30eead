"""Diagnostics: the validation score over dictionary size and rank, before fine-tuning (figure 5)."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.sections.metrics import ACCURACY
from trainables.data.dataset import Split
from trainables.methods.edmd.block import Shape
from trainables.methods.edmd.fit import leading_directions, least_squares
from trainables.methods.edmd.snapshot_sums import (
    SnapshotSums,
    TensorTrainMoments,
    fitted_shape,
    lift,
    stored_dictionary,
)
from trainables.methods.edmd.spans import Span
from trainables.outcome import Epoch
from trainables.runtime.batches import Batch, first_samples, joined, sample_count
from trainables.runtime.nested import leaves
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage, StageWriter

_MOST_CENTRES = 1024
_SAMPLES = 2000
_STEPS = 6


@dataclass(frozen=True)
class Survey(Stage):
    """The scores of many fits. One set of sums serves all: a smaller dictionary is a prefix of a larger."""

    title: ClassVar[str] = "EDMD survey"

    moments: SnapshotSums | TensorTrainMoments
    truncation: str

    def needs(self) -> list[Stage]:
        return [self.moments]

    def __str__(self) -> str:
        return f"survey of {self.moments}, truncation {self.truncation}"

    @torch.no_grad()
    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model, (span,) = DenseRun(self.seed).final(task).model, self.moments.spans(task)
        moments = self.moments.read(task)
        largest = fitted_shape(Shape(span.inputs, span.outputs, _MOST_CENTRES, self.moments.degree), moments)
        sample = task.data.val.sample(_SAMPLES, seeded_generator(self.seed, "edmd survey"))
        x = torch.cat([span.ends(model, inputs)[0] for inputs, _ in sample.batches()])
        phi, rest = lift(stored_dictionary(largest, moments), x), _rest_of_model(span, model, sample)

        sizes, ranks = _sizes_up_to(largest), _spread(span.outputs)
        scores = torch.zeros(len(ranks), len(sizes), dtype=torch.float64)
        for column, size in enumerate(sizes):
            gram = moments["gram"][:size, :size]
            a = least_squares(gram, moments["cross"][:size])
            y, directions = phi[:, :size] @ a, leading_directions(a, gram, span.outputs, self.truncation)
            for row, rank in enumerate(ranks):
                v = directions[:, :rank]
                scores[row, column] = task.objective.judge(rest((y @ v @ v.T).to(x)))["score"]
        name = "accuracy" if task.objective.metric == ACCURACY else "score"
        writer.put("survey", {"sizes": torch.tensor(sizes), "ranks": torch.tensor(ranks), name: scores})
        return []


def _rest_of_model(span: Span, model: nn.Module, sample: Split) -> Callable[[Tensor], Iterable[Batch]]:
    """A function from what leaves the span, for all samples, to the model's outputs and their targets."""
    few = next(sample.batches(4))[0]
    _, left, outputs = span.ends(model, few)
    one, targets = first_samples(few, 1), joined([targets for _, targets in sample.batches()])
    # Where the outputs depend on the span alone, one input can carry all samples past the layers before it.
    with suppress(RuntimeError, ValueError, IndexError):
        carried = leaves(span.onward(model, one, left))
        if all(
            a.shape == b.shape and torch.allclose(a, b) for a, b in zip(carried, leaves(outputs), strict=True)
        ):
            return lambda left: [(span.onward(model, one, left), targets)]

    def batch_by_batch(left: Tensor) -> Iterator[Batch]:
        for inputs, own in sample.batches():
            count = sample_count(inputs)
            yield span.onward(model, inputs, left[:count]), own
            left = left[count:]

    return batch_by_batch


def _sizes_up_to(largest: Shape) -> list[int]:
    if largest.tt_ranks:
        return [largest.functions]
    if largest.degree is None:
        return [replace(largest, centres=count - 1).functions for count in _spread(largest.centres + 1)]
    return [replace(largest, degree=degree).functions for degree in range(1, largest.degree + 1)]


def _spread(most: int) -> list[int]:
    return sorted({round(value) for value in np.geomspace(1, most, _STEPS)})
