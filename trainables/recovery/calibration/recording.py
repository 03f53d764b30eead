"""A model's forward pass, recorded so that it can be run again a step at a time.

A refit stops every batch ahead of a layer, solves for that layer, and goes on. Python cannot stop a `forward`
midway, and symbolic tracing refuses many models, so one real pass is recorded. A replay checks each shape and
each value that the model's code has read, and so notices a batch on which that code would go another way.
"""

import operator
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.fx.node import map_aggregate, map_arg
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from trainables.layers.finding import weighted_layers
from trainables.runtime.batches import Inputs, forward
from trainables.runtime.nested import leaves, map_leaves

_READING_VALUES = {
    *("item", "tolist", "numpy", "equal", "allclose", "is_nonzero"),
    *("__array__", "__bool__", "__int__", "__float__", "__index__", "__contains__"),
}


class OtherPath(Exception):
    """Raised for a batch on which the model's code does something other than what was recorded."""


class Recording:
    """One forward pass as a graph. A weighted layer is one step, so a replay uses its latest weights."""

    def __init__(self, model: nn.Module, inputs: Inputs) -> None:
        inputs = map_leaves(torch.clone, inputs)  # A model may change its inputs in place.
        recorder = _Recorder(model, inputs)
        with ExitStack() as hooks, torch.no_grad():
            for name, layer in weighted_layers(model).items():
                enter, leave = partial(recorder.enter, name), partial(recorder.leave, name)
                hooks.enter_context(layer.register_forward_pre_hook(enter, prepend=True, with_kwargs=True))
                hooks.enter_context(layer.register_forward_hook(leave))
            with recorder:
                self.outputs = forward(model, inputs)
        self.graph, self.calls = recorder.graph, dict(recorder.calls)
        self.graph.output(recorder.as_nodes(self.outputs))
        # A tensor of unseen origin, as from NumPy, is right only for this batch and these weights.
        self.is_complete = recorder.is_complete


class Replay:
    """One batch on its way through a recording. It holds only the values that later steps need."""

    def __init__(self, recording: Recording, inputs: Inputs) -> None:
        self._steps, given = list(recording.graph.nodes), leaves(inputs)
        self._last_use = {used: step for step in self._steps for used in step.all_input_nodes}
        self._done = len(given)
        self.values: dict[str, Any] = {
            step.name: each.clone() for step, each in zip(self._steps, given, strict=False)
        }

    def has_passed(self, step: fx.Node) -> bool:
        return self._steps.index(step) < self._done

    def run_until(self, step: fx.Node) -> None:
        while self._steps[self._done] is not step:
            self.advance()

    def finish(self) -> Any:
        """Run the remaining steps, and return the model's outputs."""
        self.run_until(self._steps[-1])
        return map_arg(self._steps[-1].args[0], lambda node: self.values[node.name])

    def advance(self) -> Any:
        step = self._steps[self._done]
        value = run_step(step, lambda node: self.values[node.name])
        if "shape" in step.meta and value.shape != step.meta["shape"]:
            raise OtherPath
        if "value" in step.meta and not np.array_equal(value, step.meta["value"]):
            raise OtherPath
        self._done += 1
        for used in step.all_input_nodes:
            if self._last_use[used] is step:
                del self.values[used.name]
        if step.users:
            self.values[step.name] = value
        return value


def run_step(step: fx.Node, value_of: Callable[[fx.Node], Any]) -> Any:
    function: Any = step.target
    return function(*map_arg(step.args, value_of), **map_arg(step.kwargs, value_of))


class _Recorder(TorchFunctionMode):
    def __init__(self, model: nn.Module, inputs: Inputs) -> None:
        super().__init__()
        self.graph, self.is_complete = fx.Graph(), True
        self.calls: dict[str, list[fx.Node]] = defaultdict(list)
        self._made_by = WeakTensorKeyDictionary()
        self._running: tuple[str, Any, Any] | None = None  # A weighted layer, with its arguments.
        attributes = [value for module in model.modules() for value in leaves(vars(module))]
        self._own = {id(value) for value in attributes if isinstance(value, Tensor)}
        for tensor in leaves(inputs):
            self._made_by[tensor] = step = self.graph.placeholder("given")
            step.meta.update(shape=tensor.shape, varies=True)

    def enter(self, name: str, _: nn.Module, args: Any, kwargs: Any) -> None:
        self._running = self._running or (name, args, kwargs)

    def leave(self, name: str, layer: nn.Module, _: Any, output: Any) -> None:
        if self._running and self._running[0] == name:
            self.calls[name].append(self._add(layer, *self._running[1:], output))
            self._running = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if self._running:
            return result
        if name == "detach" and args[0] in self._made_by:  # A layer ahead of it still moves the outputs.
            self._made_by[result] = self._made_by[args[0]]
        elif name in _READING_VALUES:
            self._add(func, args, kwargs, None).meta["value"] = np.array(result)
        elif name == "__setitem__" or any(isinstance(each, Tensor) for each in leaves(result)):
            self._add(func, args, kwargs, result)
        return result

    def as_nodes(self, nested: Any) -> Any:
        def as_node(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            self.is_complete &= value in self._made_by or id(value) in self._own
            return self._made_by.get(value, value)

        return map_aggregate(nested, as_node)

    def _add(self, function: Any, args: Any, kwargs: Any, result: Any) -> fx.Node:
        args, kwargs = self.as_nodes((tuple(args), dict(kwargs or {})))
        step = self.graph.create_node("call_function", function, args, kwargs, name="step")
        step.meta["varies"] = any(each.meta["varies"] for each in step.all_input_nodes)
        if isinstance(result, Tensor):
            self._made_by[result], step.meta["shape"] = step, result.shape
        elif isinstance(result, tuple | list):
            for number, part in enumerate(result):
                self._add(operator.getitem, (step, number), None, part)
        return step
