"""One pass over the snapshot pairs, which leaves all that a least-squares fit needs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from trainables.methods.edmd.block import Shape
from trainables.methods.edmd.spans import Span, candidate_spans
from trainables.methods.edmd.tensor_train import fit_tensor_train
from trainables.methods.gram import gram_of
from trainables.outcome import Diverged, Epoch
from trainables.seeds import seeded_generator
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage, StageWriter

Pairs = tuple[Tensor, Tensor]  # What enters the span, and what leaves it.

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
    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model, (span,) = DenseRun(self.seed).final(task).model, candidate_spans(task, self.span)
        sample, _ = _first_pairs(snapshot_pairs(model, span, task, self.seed), max(self.centres, _PROBES))
        probes, centres = sample[:_PROBES], sample[: self.centres]
        shape = Shape(span.inputs, span.outputs, len(centres), self.degree)
        scale = self.epsilon or _natural_scale(probes, self.degree)
        stored = {"centres": centres, "scale": centres.new_full((), scale, dtype=torch.float64)}
        dictionary = stored_dictionary(shape, stored)
        moments = sum_up(dictionary, snapshot_pairs(model, span, task, self.seed), probes, scale)
        writer.put("moments", moments)
        return []


@dataclass(frozen=True)
class TensorTrainMoments(Stage):
    """The same sums for a tensor train, which is itself fitted to the first snapshots."""

    title: ClassVar[str] = "EDMD tensor train"

    span: str
    degree: int
    snapshots: int
    max_rank: int
    share: float

    def needs(self) -> list[Stage]:
        return [DenseRun(self.seed)]

    @torch.no_grad()
    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model, (span,) = DenseRun(self.seed).final(task).model, candidate_spans(task, self.span)
        x, y = _first_pairs(snapshot_pairs(model, span, task, self.seed), self.snapshots)
        dictionary = fit_tensor_train(x, self.degree, self.max_rank, self.share)
        moments = sum_up(dictionary, zip(x.split(_BLOCK), y.split(_BLOCK), strict=True), x[:_PROBES], 1)
        # The products hold the constant already. A second one counts as dead, and gets no weight.
        moments["gram"][0] = moments["gram"][:, 0] = moments["cross"][0] = 0
        writer.put(
            "moments", moments | {"tt_ranks": torch.tensor([core.shape[1] for core in dictionary.cores])}
        )
        return []


def sum_up(dictionary: nn.Module, pairs: Iterable[Pairs], probes: Tensor, scale: float) -> dict[str, Tensor]:
    functions = lift(dictionary, probes[:1]).shape[1]
    gram = torch.zeros(functions, functions, dtype=torch.float64, device=probes.device)
    cross = gram.new_zeros(())
    for x, y in pairs:
        phi = lift(dictionary, x)  # eq. 8
        gram += gram_of(phi)
        cross = cross + phi.T @ y.double()
    sums = {"gram": gram, "cross": cross, "probes": probes.clone(), "scale": gram.new_full((), scale)}
    return dictionary.state_dict() | sums


def fitted_shape(shape: Shape, moments: dict[str, Tensor]) -> Shape:
    """`shape`, with what only the data can tell: a tensor train's ranks, and how many centres there are."""
    if "tt_ranks" in moments:
        return replace(shape, tt_ranks=moments["tt_ranks"].tolist())
    return replace(shape, centres=min(shape.centres, len(moments.get("centres", ()))))


def stored_dictionary(shape: Shape, moments: dict[str, Tensor]) -> nn.Module:
    """In float64, on the moments' device."""
    dictionary = shape.dictionary(float(moments["scale"])).to(moments["scale"].device, torch.float64)
    dictionary.load_state_dict(
        {name: moments[name][: len(own)] for name, own in dictionary.state_dict().items()}
    )
    return dictionary


def lift(dictionary: nn.Module, x: Tensor) -> Tensor:
    """Φ(x) in float64, with the constant first."""
    return nn.functional.pad(dictionary(x.double()), (1, 0), value=1.0)


def snapshot_pairs(model: nn.Module, span: Span, task: Task, seed: int) -> Iterator[Pairs]:
    """What enters and leaves the span, for the training samples that the model gets right (section 3.4).

    Only a classifier is right or wrong. For any other task, all samples count.
    """
    train = task.data.train
    for inputs, targets in train.batches(train.fitting(_BLOCK), seeded_generator(seed, "edmd centres")):
        x, y, outputs = span.ends(model, inputs)
        scores = task.objective.class_scores(outputs)
        right = slice(None) if scores is None else scores.argmax(dim=1) == targets
        yield x[right], y[right]


def _first_pairs(pairs: Iterator[Pairs], count: int) -> Pairs:
    xs, ys = [], []
    for x, y in pairs:
        xs.append(x)
        ys.append(y)
        if sum(map(len, xs)) >= max(count, 2):
            break
    if sum(map(len, xs)) < 2:
        raise Diverged("the dense model classifies too few training samples correctly. Train it longer.")
    return torch.cat(xs)[:count], torch.cat(ys)[:count]


def _natural_scale(x: Tensor, degree: int | None) -> float:
    if degree is None:
        return 1 / (float(torch.pdist(x.double()).square().median()) or 1)
    # Inputs of about unit length keep high powers small enough to fine-tune.
    return float(x.double().square().sum(dim=1).mean().sqrt()) or 1
