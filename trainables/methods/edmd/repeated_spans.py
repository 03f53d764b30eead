"""The spans that a model has many of: a transformer's feed-forward blocks, and a CNN's residual branches.

Each token or position that passes through one is a snapshot. An activation inside may be no module, and
then stays. So the span's first layer becomes x → (x, −x), and its block gets x back from the two halves.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from typing import ClassVar

import torch
from torch import Tensor, fx, nn

from search_spaces.errors import InputError
from trainables.layers.copying import copied
from trainables.layers.counting import count_params, weight_uses
from trainables.layers.factors import kernel_of
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.tracing import Call, trace
from trainables.methods.edmd.block import (
    BothSigns,
    BothSignsOfChannels,
    KoopmanBlock,
    Open,
    PatchBlock,
    TokenBlock,
    patches_of,
)
from trainables.methods.edmd.spans import Pairs, Span, Spans, candidate_spans, name_of, with_all_outputs
from trainables.outcome import NotApplicable
from trainables.recovery.calibration.readers import SUMS
from trainables.recovery.calibration.recording import Recording
from trainables.runtime.batches import are_close, forward, tensors_in
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.task import Task

_MOST_POSITIONS = 64  # Neighbours are alike, so more positions of one sample would add little to a fit.


@dataclass(frozen=True)
class RepeatedSpan(Span):
    """A span that works on each token or position of a sample."""

    title: ClassVar[str]
    first_layer: ClassVar[type[BothSigns]] = BothSigns

    def replace(self, model: nn.Module, block: nn.Module) -> None:
        super().replace(model, self.first_layer())
        model.set_submodule(
            self.layers[-1], self.last_layer(block) if isinstance(block, KoopmanBlock) else block
        )

    def last_layer(self, block: KoopmanBlock) -> KoopmanBlock:
        return TokenBlock.of(block)


@dataclass(frozen=True)
class FeedForward(RepeatedSpan):
    """Two linear layers on tokens, or the three of a gated MLP, of which the first has the activation."""

    title: ClassVar[str] = "feed-forward blocks"

    def replace(self, model: nn.Module, block: nn.Module) -> None:
        super().replace(model, block)
        for name in self.layers[1:-1]:
            model.set_submodule(name, Open())


@dataclass(frozen=True)
class Branch(RepeatedSpan):
    """The convolutions of a residual block that keeps its map's shape. Each patch is a snapshot."""

    title: ClassVar[str] = "residual branches"
    first_layer: ClassVar[type[BothSigns]] = BothSignsOfChannels

    kernel: tuple[int, ...] = (1, 1)

    @property
    def snapshots(self) -> int:
        return min(self.tokens, _MOST_POSITIONS)

    def last_layer(self, block: KoopmanBlock) -> KoopmanBlock:
        return PatchBlock.of(block, kernel=self.kernel)

    def by_snapshot(self, ends: Pairs, generator: torch.Generator) -> Pairs:
        x, y = [], []
        for entered, left in zip(*ends, strict=True):  # A whole batch's patches would take much memory.
            places = torch.randperm(left[0].numel(), generator=generator)[:_MOST_POSITIONS]
            x.append(patches_of(entered[None], self.kernel).flatten(0, 2)[places])
            y.append(left.flatten(1).T[places])
        return torch.stack(x), torch.stack(y)


def span_choices(task: Task, written: str | None) -> list[Spans]:
    """The sets of spans to try, in order. Of repeated spans, those are ever more from the last one on."""
    repeated = _repeated_spans(task)
    from_the_last: list[Spans] = [repeated[-count:] for count in range(1, len(repeated) + 1)]
    if written is not None:
        first, last = written.split(":")
        starts, ends = ([span.layers[side] for span in repeated] for side in (0, -1))
        if (
            first in starts
            and last in ends
            and (chosen := repeated[starts.index(first) : ends.index(last) + 1])
        ):
            return [chosen]
        from_the_last = []
    elif repeated and isinstance(repeated[0], FeedForward):
        return from_the_last
    try:
        return [*((span,) for span in candidate_spans(task, written)), *from_the_last]
    except (NotApplicable, InputError) as reason:
        if from_the_last:
            return from_the_last
        if not repeated:
            raise
        raise type(reason)(f"{reason} Its {repeated[0].title} are {name_of(repeated)}.") from None


@lru_cache(maxsize=4)
def _repeated_spans(task: Task) -> tuple[RepeatedSpan, ...]:
    model = with_all_outputs(task)
    for find in (_feed_forward_blocks, _branches):
        if spans := tuple(span for span in find(model, task) if _can_be_replaced(model, task, span)):
            return spans
    return ()


def _size(model: nn.Module, task: Task, names: tuple[str, ...], uses: dict[str, int]) -> int:
    layers = {name: model.get_submodule(name) for name in names}
    parameters = [each for name, layer in layers.items() for each in layer.named_parameters(name)]
    macs = sum(uses[name] * parameter.numel() for name, parameter in parameters)
    return task.sizer.cost.of_span(names, sum(map(count_params, layers.values())), macs)


def _feed_forward_blocks(model: nn.Module, task: Task) -> Iterator[RepeatedSpan]:
    uses = weight_uses(model, task.data.example())
    on_tokens = {
        name: unit_rows(layer).shape
        for name, layer in weighted_layers(model).items()
        if type(layer).__name__ in ("Linear", "Conv1D")
        and uses[f"{name}.weight"] > 1
        and name in task.hookable - task.ignored
    }
    for group in task.groups if on_tokens else ():
        names = (*group.producers, *(piece.layer for piece in group.readers))
        if (
            len(names) == len(group.slices) <= 3
            and len(group.readers) == 1
            and not group.head_size
            and on_tokens.keys() >= set(names)
        ):
            (_, inputs), (outputs, _) = on_tokens[names[0]], on_tokens[names[-1]]
            tokens = uses[f"{names[0]}.weight"]
            for producers in permutations(group.producers):  # Only the proof shows which has the activation.
                yield FeedForward(
                    (*producers, names[-1]), inputs, outputs, _size(model, task, names, uses), tokens
                )


def _branches(model: nn.Module, task: Task) -> Iterator[RepeatedSpan]:
    if not any(isinstance(layer, nn.Conv2d) for layer in model.modules()):
        return
    example = task.data.example()
    calls, uses = [call for call in trace(model, example) if not call.shared], weight_uses(model, example)
    place = {model.get_submodule(call.name): number for number, call in enumerate(calls)}
    sums = (step for step in Recording(model, example).graph.nodes if step.target in SUMS)
    for layers in (_layers_into(each) for step in sums for each in step.all_input_nodes):
        if len(layers) < 2 or not all(isinstance(each, nn.Conv2d) and each in place for each in layers):
            continue
        first, last = place[layers[0]], place[layers[-1]]
        inside: list[Call] = calls[first : last + 1 + (calls[last].name in task.norm_after)]
        names, shape = tuple(call.name for call in inside), inside[0].input_shape
        if shape == inside[-1].output_shape and task.ignored.isdisjoint(names) and task.hookable >= {*names}:
            kernel = tuple(size | 1 for size in kernel_of(layers[0]))
            inputs, size = shape[0] * math.prod(kernel), _size(model, task, names, uses)
            yield Branch(names, inputs, shape[0], size, math.prod(shape[1:]), kernel)


def _layers_into(step: fx.Node) -> list[nn.Module]:
    """The weighted layers on the way to a step, from the last place at which the way forks or joins."""
    layers: list[nn.Module] = []
    while len(step.users) == 1:
        layers[:0] = [step.target] if isinstance(step.target, nn.Module) else []
        if len(sources := [each for each in step.all_input_nodes if each.meta["varies"]]) != 1:
            break
        (step,) = sources
    return layers


class _StandIn(nn.Module):
    """Gives what the span gave, and keeps what a block in its place would have got."""

    def __init__(self, span: RepeatedSpan, left: Tensor) -> None:
        super().__init__()
        self.undo, self.left, self.got = span.first_layer.undo, left, list[Tensor]()

    def forward(self, activated: Tensor) -> Tensor:
        self.got.append(self.undo(activated))
        return self.left


@torch.no_grad()
def _can_be_replaced(model: nn.Module, task: Task, span: RepeatedSpan) -> bool:
    example, changed = task.data.example(), copied(model, sharing=task.by_block)
    entered, left, outputs = span.ends(model, example)
    span.replace(changed, stand_in := _StandIn(span, left))
    try:
        return are_close(
            [tensors_in(forward(changed, example)), stand_in.got], [tensors_in(outputs), entered], 1e-4
        )
    except Exception as error:  # The model's own code may raise anything.
        raise_if_out_of_memory(error)
        return False
