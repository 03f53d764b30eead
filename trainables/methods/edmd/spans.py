"""What a span is, and the paper's kind of span: a stretch of layers on flat vectors."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError, unknown
from trainables.layers.copying import copied
from trainables.layers.counting import count_params
from trainables.layers.modes import evaluating
from trainables.layers.number_types import widened
from trainables.layers.tracing import Call, trace
from trainables.models.adapting.adoption import release
from trainables.outcome import NotApplicable
from trainables.runtime.batches import Inputs, Outputs, forward, tensors_in
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.task import Task

Pairs = tuple[Tensor, Tensor]  # What enters a span, and what leaves it.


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

    @property
    def snapshots(self) -> int:
        """How many snapshot pairs one sample gives."""
        return self.tokens

    def by_snapshot(self, ends: Pairs, generator: torch.Generator) -> Pairs:
        """The span's two ends, with each snapshot along the last axis."""
        return ends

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


Spans = tuple[Span, ...]  # Spans that are replaced together, each by a block of its own.


def name_of(spans: Spans) -> str:
    return f"{spans[0].layers[0]}:{spans[-1].layers[-1]}"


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
    model = with_all_outputs(task)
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
        raise NotApplicable(
            "this model has no fully connected hidden layers or residual branches to replace."
        )
    if not (spans := [span for span in spans if _is_self_contained(model, task, span)]):
        raise NotApplicable(
            "the fully connected layers cannot be replaced as one: `forward` reads between them, or calls an "
            "activation other than ReLU that is no module of its own."
        )
    return spans


def with_all_outputs(task: Task) -> nn.Module:
    """A model on which a span must prove that it leaves every output as it was."""
    release(model := widened(task.initial_model(seed=0).to(task.device)))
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
