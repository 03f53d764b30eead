"""Which layers a block can replace: a stretch on flat vectors, or a transformer's feed-forward blocks.

In a feed-forward block, each token is one snapshot.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.errors import InputError, unknown
from trainables.data.dataset import Split
from trainables.layers.copying import copied
from trainables.layers.counting import count_params, weight_uses
from trainables.layers.modes import evaluating
from trainables.layers.number_types import widened
from trainables.layers.tracing import Call, trace
from trainables.methods.edmd.block import BothSigns, KoopmanBlock, TokenBlock
from trainables.models.adapting.adoption import release
from trainables.outcome import NotApplicable
from trainables.runtime.batches import Batch, Inputs, Outputs, are_close, forward, tensors_in
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.task import Task

Pairs = tuple[Tensor, Tensor]  # What enters a span, and what leaves it.
_BATCH = 64


@dataclass(frozen=True)
class Span:
    """A stretch of layers on flat vectors, in the order in which they run."""

    layers: tuple[str, ...]
    inputs: int
    outputs: int
    size: int  # Its size, in the study's measure.
    tokens: int = 1  # How many vectors pass through it for one input.

    def __str__(self) -> str:
        return f"{self.layers[0]}:{self.layers[-1]}"

    def replace(self, model: nn.Module, block: nn.Module) -> None:
        model.set_submodule(self.layers[0], block)
        for name in self.layers[1:]:
            model.set_submodule(name, nn.Identity())

    def ends(self, model: nn.Module, inputs: Inputs) -> tuple[Tensor, Tensor, Outputs]:
        """What enters the span, what leaves it, and the model's outputs."""
        ((entered, left),), outputs = ends_of([self], model, inputs)
        return entered, left, outputs

    @torch.no_grad()
    def onward(self, model: nn.Module, inputs: Inputs, left: Tensor) -> Outputs:
        """The model's outputs, had `left` left the span."""
        with evaluating(model), model.get_submodule(self.layers[-1]).register_forward_hook(lambda *_: left):
            return forward(model, inputs)


@torch.no_grad()
def ends_of(spans: Sequence[Span], model: nn.Module, inputs: Inputs) -> tuple[list[Pairs], Outputs]:
    seen: list[list[Tensor]] = [[] for _ in spans]  # It holds copies, since an activation may work in place.
    with evaluating(model), ExitStack() as hooks:
        for span, own in zip(spans, seen, strict=True):
            first, last = model.get_submodule(span.layers[0]), model.get_submodule(span.layers[-1])
            hooks.enter_context(
                first.register_forward_pre_hook(lambda _, x, own=own: own.append(x[0].clone()))
            )
            hooks.enter_context(last.register_forward_hook(lambda _, __, y, own=own: own.append(y.clone())))
        outputs = forward(model, inputs)
    return [(own[0], own[1]) for own in seen], outputs


@lru_cache(maxsize=32)
def candidate_spans(task: Task, written: str | None) -> list[Span]:
    """The span that the user wrote. Otherwise the paper's, and then the one that starts at the input."""
    model = _with_all_outputs(task)
    head = _head(model, task)
    names = [call.name for call in head]
    linear = [place for place, name in enumerate(names) if isinstance(model.get_submodule(name), nn.Linear)]
    if written is None:
        # The paper's span runs from the first hidden layer's output to the last one's.
        stretches = [head[start : linear[-1]] for start in reversed(linear[:-1][:2])]
    else:
        stretches = [head[_slice_of(written, names)]] if head else []
    spans = [_as_span(model, task, calls) for calls in stretches]
    if spans and not (spans := [span for span in spans if task.ignored.isdisjoint(span.layers)]):
        raise NotApplicable("the span holds a layer that model.ignore leaves whole.")
    if not spans:
        raise NotApplicable("this model has no fully connected hidden layers for EDMD to replace.")
    if not (spans := [span for span in spans if _is_self_contained(model, task, span)]):
        raise NotApplicable(
            "the fully connected layers cannot be replaced as one: `forward` reads between them, or calls an "
            "activation other than ReLU that is no module of its own."
        )
    return spans


def _with_all_outputs(task: Task) -> nn.Module:
    """A model on which a span must prove that it leaves every output as it was."""
    release(model := widened(task.initial_model(seed=0)))
    return model


def _head(model: nn.Module, task: Task) -> list[Call]:
    """The layers on flat vectors with which the model ends. An activation that is reused stays in place."""
    chain: list[Call] = []
    for call in reversed(trace(model, task.data.example())):
        if len(call.input_shape) != 1 or (chain and chain[0].input_shape != call.output_shape):
            break
        if not call.shared:
            chain.insert(0, call)
        elif [*model.get_submodule(call.name).parameters()]:
            break
    return chain


def _slice_of(written: str, names: list[str]) -> slice:
    first, last = written.split(":")
    for name in (first, last):
        if name not in names:
            raise InputError(f"span: {unknown('fully connected layer', name, names)}")
    if names.index(first) > names.index(last):
        raise InputError(f"span: {first} comes after {last}. Write {last}:{first}.")
    return slice(names.index(first), names.index(last) + 1)


def _as_span(model: nn.Module, task: Task, calls: list[Call]) -> Span:
    names = tuple(call.name for call in calls)
    layers = [*map(model.get_submodule, names)]
    macs = sum(layer.weight.numel() for layer in layers if isinstance(layer, nn.Linear))
    size = task.sizer.cost.of_span(names, sum(map(count_params, layers)), macs)
    return Span(names, calls[0].input_shape[0], calls[-1].output_shape[0], size)


@torch.no_grad()
def _is_self_contained(model: nn.Module, task: Task, span: Span) -> bool:
    """Whether the model still works with the span as one module: nothing else may read its insides."""
    merged, example, block = copied(model), task.data.example(), nn.Identity()
    _, left, outputs = span.ends(model, example)
    block.register_forward_hook(lambda *_: left)
    span.replace(merged, block)
    try:
        return all(map(torch.allclose, tensors_in(forward(merged, example)), tensors_in(outputs)))
    except Exception as error:  # The model's own code may raise anything.
        raise_if_out_of_memory(error)
        return False


Spans = tuple[Span, ...]  # Spans that are replaced together, each by a block of its own.


@dataclass(frozen=True)
class FeedForward(Span):
    """Two linear layers on tokens. The activation between them stays, since it may be no module."""

    def replace(self, model: nn.Module, block: nn.Module) -> None:
        model.set_submodule(self.layers[0], BothSigns())
        model.set_submodule(
            self.layers[1], TokenBlock.of(block) if isinstance(block, KoopmanBlock) else block
        )


def span_choices(task: Task, written: str | None) -> list[Spans]:
    """The sets of spans to try, in order: in a transformer, ever more feed-forward blocks from the last."""
    blocks = _feed_forward_blocks(task)
    if written is not None:
        first, last = written.split(":")
        starts, ends = ([block.layers[side] for block in blocks] for side in (0, 1))
        if (
            first in starts
            and last in ends
            and (chosen := blocks[starts.index(first) : ends.index(last) + 1])
        ):
            return [chosen]
    elif blocks:
        return [blocks[-count:] for count in range(1, len(blocks) + 1)]
    try:
        return [(span,) for span in candidate_spans(task, written)]
    except NotApplicable as reason:
        if not blocks:
            raise
        raise NotApplicable(f"{reason} Its feed-forward blocks are {name_of(blocks)}.") from None


def name_of(spans: Spans) -> str:
    return f"{spans[0].layers[0]}:{spans[-1].layers[-1]}"


def token_batches(sample: Split) -> Iterator[Batch]:
    """The sample in batches. The first gives the centres, so it mixes all lengths; the rest go by length."""
    first, rest = np.split(np.arange(len(sample)), [sample.fitting(_BATCH)])
    yield sample.take(first)
    if len(rest):
        yield from sample.of_rows(rest).batches(sample.fitting(_BATCH))


@lru_cache(maxsize=4)
def _feed_forward_blocks(task: Task) -> Spans:
    model = _with_all_outputs(task)
    uses = weight_uses(model, task.data.example())
    on_tokens = {
        name: layer
        for name, layer in model.named_modules()
        if type(layer) is nn.Linear and uses[f"{name}.weight"] > 1 and name in task.hookable - task.ignored
    }
    if not on_tokens:
        return ()
    blocks = []
    for group in task.groups:
        names = tuple(piece.layer for piece in group.slices)
        if len(names) == 2 and on_tokens.keys() >= set(names):
            first, last = layers = [on_tokens[name] for name in names]
            tokens = uses[f"{names[0]}.weight"]
            macs = tokens * (first.weight.numel() + last.weight.numel())
            size = task.sizer.cost.of_span(names, sum(map(count_params, layers)), macs)
            blocks.append(FeedForward(names, first.in_features, last.out_features, size, tokens))
    return tuple(block for block in blocks if _can_be_replaced(model, task, block))


class _StandIn(nn.Module):
    """Gives what the span gave, and keeps what a block in its place would have got."""

    def __init__(self, left: Tensor) -> None:
        super().__init__()
        self.left, self.got = left, list[Tensor]()

    def forward(self, activated: Tensor) -> Tensor:
        self.got.append(BothSigns.undo(activated))
        return self.left


@torch.no_grad()
def _can_be_replaced(model: nn.Module, task: Task, block: FeedForward) -> bool:
    example, changed = task.data.example(), copied(model)
    entered, left, outputs = block.ends(model, example)
    block.replace(changed, stand_in := _StandIn(left))
    try:
        return are_close(
            [tensors_in(forward(changed, example)), stand_in.got], [tensors_in(outputs), entered], 1e-4
        )
    except Exception as error:  # The model's own code may raise anything.
        raise_if_out_of_memory(error)
        return False
