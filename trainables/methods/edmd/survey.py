"""Diagnostics: validation accuracy over dictionary size and rank, before fine-tuning (figure 5)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch

from trainables.methods.edmd.block import Shape
from trainables.methods.edmd.fit import leading_directions, least_squares
from trainables.methods.edmd.moments import Moments, TensorTrainMoments, fitted_shape, lift, stored_dictionary
from trainables.methods.edmd.spans import candidate_spans
from trainables.outcome import Epoch
from trainables.seeds import seeded_generator
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage, StageWriter, fetch

_MOST_CENTRES = 1024
_SAMPLES = 2000
_STEPS = 6


@dataclass(frozen=True)
class Survey(Stage):
    """One set of moments gives all the fits, since each smaller dictionary is a prefix of the largest."""

    title: ClassVar[str] = "EDMD survey"

    moments: Moments | TensorTrainMoments
    truncation: str

    def needs(self) -> list[Stage]:
        return [self.moments]

    def __str__(self) -> str:
        return f"survey of {self.moments}, truncation {self.truncation}"

    @torch.no_grad()
    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model, (span,) = (
            DenseRun(self.seed).final(task).model.eval(),
            candidate_spans(task, self.moments.span),
        )
        moments = fetch(self.moments, task).on_device("moments")
        largest = fitted_shape(Shape(span.inputs, span.outputs, _MOST_CENTRES, self.moments.degree), moments)
        sample = task.data.val.sample(_SAMPLES, seeded_generator(self.seed, "edmd survey"))
        x = torch.cat([span.ends(model, inputs)[0] for inputs, _ in sample.batches()])
        phi, labels = (
            lift(stored_dictionary(largest, moments), x),
            torch.from_numpy(sample.labels).to(x.device),
        )
        rest = partial(span.onward, model, task.data.example())

        sizes, ranks = _sizes_up_to(largest), _spread(span.outputs)
        accuracy = torch.zeros(len(ranks), len(sizes), dtype=torch.float64)
        for column, size in enumerate(sizes):
            gram = moments["gram"][:size, :size]
            a = least_squares(gram, moments["cross"][:size])
            y, directions = phi[:, :size] @ a, leading_directions(a, gram, span.outputs, self.truncation)
            for row, rank in enumerate(ranks):
                v = directions[:, :rank]
                right = rest((y @ v @ v.T).float()).argmax(dim=1) == labels
                accuracy[row, column] = float(right.double().mean())
        writer.put(
            "survey", {"sizes": torch.tensor(sizes), "ranks": torch.tensor(ranks), "accuracy": accuracy}
        )
        return []


def _sizes_up_to(largest: Shape) -> list[int]:
    if largest.tt_ranks:
        return [largest.functions]
    if largest.degree is None:
        return [replace(largest, centres=count - 1).functions for count in _spread(largest.centres + 1)]
    return [replace(largest, degree=degree).functions for degree in range(1, largest.degree + 1)]


def _spread(most: int) -> list[int]:
    return sorted({round(value) for value in np.geomspace(1, most, _STEPS)})
