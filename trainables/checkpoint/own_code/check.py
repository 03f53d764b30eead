"""The check that a loaded model is the saved one: its outputs on generated inputs, and where they part."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor, nn

from trainables.checkpoint.recorded_outputs import EachOutput, generated
from trainables.runtime.batches import tensors_in

_MOST_VALUES = 4096  # How many values of a layer's output go into its trace.

Trace = dict[str, tuple[float, float]]  # By layer as they end: a weighted mean and the size of its output.


class Check(BaseModel, extra="forbid"):
    """Only the outputs decide. The trace serves to name a layer once they differ."""

    recipe: Any
    outputs: EachOutput
    trace: Trace

    @classmethod
    def of(cls, model: nn.Module, recipes: Sequence[Any]) -> "Check | None":
        """The check by the first recipe whose inputs the model can take, or None."""
        for recipe in recipes:
            # The user's model may raise anything.
            with suppress(Exception), keeping_attributes(model), _tracing(model) as trace:
                outputs = EachOutput.of(model, generated(recipe))
                if any(outputs.values) and all(np.isfinite(row).all() for row in outputs.values):
                    return cls(recipe=recipe, outputs=outputs, trace=trace)
        return None

    def gap(self, model: nn.Module) -> float:
        with keeping_attributes(model):
            return self.outputs.gap(model, generated(self.recipe))

    def first_to_differ(self, model: nn.Module) -> str:
        """The first layer that gives something else, or is not called in its turn. The model itself is ""."""
        with _tracing(model) as trace, suppress(Exception):
            self.gap(model)
        for saved, found in zip_longest(self.trace, trace):
            if saved != found:
                return found if found and found not in self.trace else saved or ""
            if not np.allclose(trace[found], self.trace[saved], 0, 1e-3 * self.trace[saved][1]):
                return saved
        return ""


@contextmanager
def keeping_attributes(model: nn.Module) -> Iterator[None]:
    """Let calls work on copies of the buffers, and put those and each layer's attributes back afterwards."""
    before = [(each, dict(vars(each)), dict(each.named_buffers(recurse=False))) for each in model.modules()]
    try:
        for layer, _, buffers in before:
            for name, buffer in buffers.items():
                setattr(layer, name, buffer.clone())
        yield
    finally:
        for layer, attributes, buffers in before:
            vars(layer).clear()
            vars(layer).update(attributes)
            for name, buffer in buffers.items():
                setattr(layer, name, buffer)


@contextmanager
def _tracing(model: nn.Module) -> Iterator[Trace]:
    trace: Trace = {}

    def note(path: str, _: nn.Module, inputs: Any, outputs: Any) -> None:
        if path not in trace:
            trace[path] = _summary(next(iter(tensors_in(outputs)), torch.zeros(0)))

    with ExitStack() as hooks:
        for path, layer in model.named_modules():
            if path and not isinstance(layer, torch.jit.ScriptModule):
                hooks.enter_context(layer.register_forward_hook(partial(note, path)))
        yield trace


def _summary(output: Tensor) -> tuple[float, float]:
    if output.layout != torch.strided or output.is_complex() or not output.numel():
        return 0, 0
    values = output.flatten()[:: (output.numel() // _MOST_VALUES) | 1].double().nan_to_num(0, 0, 0)
    weights = 1 + torch.arange(len(values)).cos()
    return float(f"{(values * weights).mean():.5g}"), float(f"{values.abs().mean():.5g}")


def move_to_the_cpu(model: nn.Module) -> None:
    """Move a copy to where checks run, since a GPU's convolutions keep only three digits."""
    model.cpu()
    for attributes in map(vars, model.modules()):
        for name, value in attributes.items():
            if isinstance(value, Tensor) and not value.is_meta:
                attributes[name] = value.cpu()
            elif isinstance(value, torch.device):
                attributes[name] = torch.device("cpu")
