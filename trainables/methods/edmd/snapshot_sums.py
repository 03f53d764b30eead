"""One pass over the snapshot pairs, which leaves all that a least-squares fit needs."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from trainables.data.dataset import Split
from trainables.data.tokens import without_padding
from trainables.methods.edmd.block import Shape
from trainables.methods.edmd.repeated_spans import RepeatedSpan, span_choices
from trainables.methods.edmd.spans import (
    Pairs,
    Span,
    Spans,
    ends_of,
)
from trainables.methods.edmd.tensor_train import fit_tensor_train
from trainables.methods.gram import gram_of
from trainables.outcome import Diverged, Epoch
from trainables.runtime.batches import Batch, Inputs, first_samples, joined
from trainables.runtime.nested import map_leaves
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.forecast import Forecast
from trainables.training.stages import Stage, StageWriter, fetch

_BLOCK = 2048  # So many pairs are summed at a time, so that memory does not grow with the data.
_PROBES = 512
_BATCH = 64


@dataclass(frozen=True)
class _OfSpans(Stage):
    span: str

    def needs(self) -> list[Stage]:
        return [DenseRun(self.seed)]

    def inputs(self, task: Task) -> Any:
        spans = self.spans(task)
        are_repeated = isinstance(spans[0], RepeatedSpan)
        return [task.conditions.calibration, [*map(str, spans)]] if are_repeated else None

    def spans(self, task: Task) -> Spans:
        (spans,) = span_choices(task, self.span)
        return spans

    @abstractmethod
    def most_functions(self, span: Span) -> int:
        """The size L of the largest dictionary that the sums serve."""

    def forecast(self, task: Task) -> Forecast:
        spans, samples = self.spans(task), len(task.data.train)
        if isinstance(spans[0], RepeatedSpan):
            samples = min(samples, task.conditions.calibration)
        entries = sum(
            self.most_functions(each) * (self.most_functions(each) + each.outputs) for each in spans
        )
        return Forecast(
            samples=samples, products=samples * spans[0].snapshots * entries, stored_bytes=10 * entries
        )

    def read(self, task: Task, number: int = 0) -> dict[str, Tensor]:
        """The stored sums of one of the spans."""
        return fetch(self, task).on_device(_entry(number))


@dataclass(frozen=True)
class SnapshotSums(_OfSpans):
    """Φ(X)ᵀΦ(X) and Φ(X)ᵀY. Centres are a prefix of one order, so these serve every smaller dictionary."""

    title: ClassVar[str] = "EDMD moments"

    centres: int
    degree: int | None
    epsilon: float | None

    def most_functions(self, span: Span) -> int:
        return Shape(span.inputs, span.outputs, self.centres, self.degree).functions

    @torch.no_grad()
    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model, spans = DenseRun(self.seed).model(task), self.spans(task)
        first = _first_pairs(snapshot_pairs(model, spans, task, self.seed), max(self.centres, _PROBES))
        sums = [self._started(span, sample) for span, (sample, _) in zip(spans, first, strict=True)]
        for batch in snapshot_pairs(model, spans, task, self.seed):
            for own, pairs in zip(sums, batch, strict=True):
                own.add(*pairs)
        for number, own in enumerate(sums):
            writer.put(_entry(number), own.result())
        return []

    def _started(self, span: Span, sample: Tensor) -> "Sums":
        probes, centres = sample[:_PROBES], sample[: self.centres]
        shape = Shape(span.inputs, span.outputs, len(centres), self.degree)
        scale = self.epsilon or _natural_scale(probes, self.degree)
        stored = {"centres": centres, "scale": centres.new_full((), scale, dtype=torch.float64)}
        return Sums(stored_dictionary(shape, stored), probes, scale)


@dataclass(frozen=True)
class TensorTrainMoments(_OfSpans):
    """Φ(X)ᵀΦ(X) and Φ(X)ᵀY for a tensor train, which is itself fitted to the first snapshots."""

    title: ClassVar[str] = "EDMD tensor train"

    degree: int
    snapshots: int
    max_rank: int
    share: float

    def most_functions(self, span: Span) -> int:
        return 1 + self.max_rank

    @torch.no_grad()
    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        pairs = snapshot_pairs(DenseRun(self.seed).model(task), self.spans(task), task, self.seed)
        for number, (x, y) in enumerate(_first_pairs(pairs, self.snapshots)):
            dictionary = fit_tensor_train(x, self.degree, self.max_rank, self.share)
            (sums := Sums(dictionary, x[:_PROBES], 1)).add(x, y)
            moments = sums.result() | {"tt_ranks": torch.tensor([core.shape[1] for core in dictionary.cores])}
            # The products hold the constant already. A second one counts as dead, and gets no weight.
            moments["gram"][0] = moments["gram"][:, 0] = moments["cross"][0] = 0
            writer.put(_entry(number), moments)
        return []


class Sums:
    """The moments of one span, as its pairs come in."""

    def __init__(self, dictionary: nn.Module, probes: Tensor, scale: float) -> None:
        self._dictionary, self._probes, self._scale = dictionary, probes.clone(), scale
        functions = lift(dictionary, probes[:1]).shape[1]
        self._gram = torch.zeros(functions, functions, dtype=torch.float64, device=probes.device)
        self._cross = self._gram.new_zeros(())

    def add(self, entered: Tensor, left: Tensor) -> None:
        for x, y in zip(entered.split(_BLOCK), left.split(_BLOCK), strict=True):
            phi = lift(self._dictionary, x)  # eq. 8
            self._gram += gram_of(phi)
            self._cross = self._cross + phi.T @ y.double()

    def result(self) -> dict[str, Tensor]:
        sums = {"gram": self._gram, "cross": self._cross, "probes": self._probes}
        return self._dictionary.state_dict() | sums | {"scale": self._gram.new_full((), self._scale)}


def _entry(number: int) -> str:
    return f"moments-{number}" if number else "moments"


def fitted_shape(shape: Shape, moments: dict[str, Tensor]) -> Shape:
    """`shape`, with what only the data can tell: a tensor train's ranks, and how many centres there are."""
    if "tt_ranks" in moments:
        return replace(shape, tt_ranks=moments["tt_ranks"].tolist())
    return replace(shape, centres=min(shape.centres, len(moments.get("centres", ()))))


def stored_dictionary(shape: Shape, moments: dict[str, Tensor]) -> nn.Module:
    """The dictionary that the sums were made with, in float64 and on their device."""
    dictionary = shape.dictionary(float(moments["scale"])).to(moments["scale"].device, torch.float64)
    dictionary.load_state_dict(
        {name: moments[name][: len(own)] for name, own in dictionary.state_dict().items()}
    )
    return dictionary


def lift(dictionary: nn.Module, x: Tensor) -> Tensor:
    """Φ(x) in float64, with the constant first."""
    return nn.functional.pad(dictionary(x.double()), (1, 0), value=1.0)


def snapshot_pairs(model: nn.Module, spans: Spans, task: Task, seed: int) -> Iterator[list[Pairs]]:
    """What enters and leaves each span, for the training samples that the model gets right (section 3.4).

    Only a classifier is right or wrong. For any other task, all samples count.
    """
    train, generator = task.data.train, seeded_generator(seed, "edmd centres")
    if are_repeated := isinstance(spans[0], RepeatedSpan):  # Each sample gives many pairs, so a few will do.
        batches = _mixed_then_by_length(
            train.of_rows(train.calibration_rows(task.conditions.calibration, generator))
        )
    else:
        batches = train.batches(train.fitting(_BLOCK), generator)
    for inputs, targets in batches:
        ends, outputs = ends_of(spans, model, inputs)
        scores = task.objective.class_scores(outputs)
        right = None if scores is None else scores.argmax(dim=1) == targets
        by_snapshot = (span.by_snapshot(each, generator) for span, each in zip(spans, ends, strict=True))
        pairs = [as_vectors(each, inputs, right) for each in by_snapshot]
        yield [_shuffled(each, generator) for each in pairs] if are_repeated else pairs


def _mixed_then_by_length(sample: Split) -> Iterator[Batch]:
    """The sample in batches. The first gives the centres, so it mixes all lengths; the rest go by length."""
    first, rest = np.split(np.arange(len(sample)), [sample.fitting(_BATCH)])
    yield sample.take(first)
    if len(rest):
        yield from sample.of_rows(rest).batches(sample.fitting(_BATCH))


def as_vectors(ends: Pairs, inputs: Inputs, samples: Tensor | None = None) -> Pairs:
    """A row for each sample, or for each token that is no padding. `samples` marks those that count."""
    x, y = ends
    if samples is not None and len(x) == len(samples):  # A model may put its tokens first.
        x, y, inputs = x[samples], y[samples], map_leaves(lambda each: each[samples], inputs)
    return without_padding(x, inputs).flatten(0, -2), without_padding(y, inputs).flatten(0, -2)


def _shuffled(pairs: Pairs, generator: torch.Generator) -> Pairs:
    """The pairs in a random order, so that the centres are not all tokens of the first few samples."""
    order = torch.randperm(len(pairs[0]), generator=generator)
    return pairs[0][order], pairs[1][order]


def _first_pairs(batches: Iterator[list[Pairs]], count: int) -> list[Pairs]:
    """The first `count` pairs of each span."""
    held, fewest = [], 0
    for batch in batches:
        held.append(batch)
        if (fewest := fewest + min(len(x) for x, _ in batch)) >= max(count, 2):
            break
    if fewest < 2:
        raise Diverged("the dense model classifies too few training samples correctly. Train it longer.")
    return [*first_samples(joined(held), count)]


def _natural_scale(x: Tensor, degree: int | None) -> float:
    if degree is None:
        return 1 / (float(torch.pdist(x.double()).square().median()) or 1)
    # Inputs of about unit length keep high powers small enough to fine-tune.
    return float(x.double().square().sum(dim=1).mean().sqrt()) or 1
