"""Watching a model run without changing it: what each layer receives, and in which order they run."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.finding import device_of, unit_axis, weighted_layers
from trainables.layers.kinds.registry import BatchNorm, has_weights, is_frozen_norm
from trainables.layers.modes import evaluating
from trainables.runtime.batches import Inputs, forward, moved_to
from trainables.runtime.torch_internals import changes_in_place

# Gets a layer's name, input and output. What it returns, if anything, replaces the output.
Watcher = Callable[[str, Tensor, Tensor], Tensor | None]


@contextmanager
def watching(layers: Mapping[str, nn.Module], watcher: Watcher) -> Iterator[None]:
    def hook(name: str, _: nn.Module, inputs: Any, named: dict[str, Any], output: Any) -> Tensor | None:
        first = next(iter([*inputs, *named.values()]), None)
        if isinstance(first, Tensor) and isinstance(output, Tensor):
            return watcher(name, first, output)
        return None

    with ExitStack() as hooks:
        for name, layer in layers.items():
            hooks.enter_context(layer.register_forward_hook(partial(hook, name), with_kwargs=True))
        yield


class _Arrived(Exception):
    pass


@torch.no_grad()
def input_of(layer: nn.Module, model: nn.Module, inputs: Inputs) -> Tensor:
    """Run the model only as far as `layer`, and return what that receives."""

    def stop(_: nn.Module, received: tuple[Tensor, ...]) -> None:
        raise _Arrived(received[0])

    try:
        with layer.register_forward_pre_hook(stop):
            forward(model, inputs)
    except _Arrived as arrival:
        return arrival.args[0]
    raise ValueError(f"the model never calls {layer}")


@dataclass(frozen=True)
class Call:
    """One layer's turn in a forward pass."""

    name: str
    source: str | None  # The layer whose output it received, untouched.
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    shared: bool  # Whether the layer has other turns.


def trace(model: nn.Module, example: Inputs) -> list[Call]:
    seen: list[tuple[str, str | None, Tensor, Tensor]] = []
    made_by: dict[tuple[int, int], str] = {}

    def note(name: str, x: Tensor, y: Tensor) -> None:
        in_place = int(x is y and getattr(leaves[name], "inplace", False))
        seen.append((name, made_by.get((id(x), changes_in_place(x) - in_place)), x, y))
        made_by[id(y), changes_in_place(y)] = name

    leaves = {
        name: layer
        for name, layer in model.named_modules()
        if has_weights(layer) or not any(True for _ in layer.children())
    }
    with evaluating(model), torch.no_grad(), watching(leaves, note):
        forward(model, moved_to(example, device_of(model)))
    turns = Counter(name for name, *_ in seen)
    return [Call(name, source, x.shape[1:], y.shape[1:], turns[name] > 1) for name, source, x, y in seen]


def norms_after(model: nn.Module, example: Inputs) -> dict[str, str]:
    """For each weighted layer that directly feeds a BatchNorm, frozen or not, that BatchNorm's name."""
    weighted = weighted_layers(model)
    return {
        call.source: call.name
        for call in trace(model, example)
        if call.source in weighted
        and _only_normalises(model.get_submodule(call.name))
        and (len(call.input_shape) == 1 or unit_axis(weighted[call.source]) == 1)
    }


def _only_normalises(layer: nn.Module) -> bool:
    plain = type(layer).forward in (nn.BatchNorm1d.forward, nn.SyncBatchNorm.forward)
    return is_frozen_norm(layer) or (isinstance(layer, BatchNorm) and plain)
