"""One pass over the snapshot pairs, which leaves all that a least-squares fit needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from trainables.data.dataset import Batch
from trainables.dense import DenseRun
from trainables.layers import evaluating, watching
from trainables.methods.edmd.block import Gaussians, Shape
from trainables.methods.edmd.spans import Span, candidate_spans
from trainables.outcome import Diverged, Epoch
from trainables.seeds import generator
from trainables.stages import Shelf, Stage
from trainables.task import Task

_BLOCK = 2048  # Pairs at a time, so that memory does not grow with the data.
_PROBES = 512


@dataclass(frozen=True)
class Moments(Stage):
    """Φ(X)ᵀΦ(X) and Φ(X)ᵀY. Centres are a prefix of one order, so these serve every smaller dictionary."""

    title: ClassVar[str] = "EDMD moments"

    span: str
    centres: int
    degree: int | None
    epsilon: float | None

    def needs(self) -> list[Stage]:
        return [DenseRun(self.seed)]

    @torch.no_grad()
    def compute(self, task: Task, shelf: Shelf) -> list[Epoch]:
        model, (span,) = DenseRun(self.seed).final(task).model, candidate_spans(task, self.span)
        sample = _first_inputs(snapshot_pairs(model, span, task, self.seed), max(self.centres, _PROBES))
        probes, centres = sample[:_PROBES], sample[: self.centres]
        shape = Shape(span.inputs, span.outputs, len(centres), self.degree)
        scale = self.epsilon or _natural_scale(probes, self.degree)
        dictionary = shape.dictionary(scale).double()
        if isinstance(dictionary, Gaussians):
            dictionary.centres.copy_(centres)

        gram = torch.zeros(shape.functions, shape.functions, dtype=torch.float64)
        cross = gram.new_zeros(shape.functions, span.outputs)
        for x, y in snapshot_pairs(model, span, task, self.seed):
            phi = lift(dictionary, x)  # eq. 8
            gram.addmm_(phi.T, phi)
            cross.addmm_(phi.T, y.double())
        tensors = {"gram": gram, "cross": cross, "centres": centres.clone(), "probes": probes.clone()}
        shelf.put("moments", tensors | {"scale": gram.new_tensor(scale)})
        return []


def lift(dictionary: nn.Module, x: Tensor) -> Tensor:
    """Φ(x) in float64, with the constant first."""
    return nn.functional.pad(dictionary(x.double()), (1, 0), value=1.0)


def snapshot_pairs(model: nn.Module, span: Span, task: Task, seed: int) -> Iterator[Batch]:
    """What enters and leaves the span, for the training samples that the model gets right (section 3.4)."""
    ends = {name: model.get_submodule(name) for name in (span.layers[0], span.layers[-1])}
    seen: dict[str, tuple[Tensor, Tensor]] = {}

    def keep(name: str, received: Tensor, produced: Tensor) -> None:
        seen[name] = received.clone(), produced.clone()

    for inputs, labels in task.data.train.batches(_BLOCK, generator(seed, "edmd centres")):
        with evaluating(model), torch.no_grad(), watching(ends, keep):
            right = model(inputs).argmax(dim=1) == labels
        yield seen[span.layers[0]][0][right], seen[span.layers[-1]][1][right]


def _first_inputs(pairs: Iterator[Batch], count: int) -> Tensor:
    parts: list[Tensor] = []
    for x, _ in pairs:
        parts.append(x)
        if sum(map(len, parts)) >= count:
            break
    if sum(map(len, parts)) < 2:
        raise Diverged("the dense model classifies too few training samples correctly. Train it longer.")
    return torch.cat(parts)


def _natural_scale(x: Tensor, degree: int | None) -> float:
    if degree is None:
        return 1 / (float(torch.pdist(x.double()).square().median()) or 1)
    # Inputs of about unit length keep high powers small enough to fine-tune.
    return float(x.double().square().sum(dim=1).mean().sqrt()) or 1
