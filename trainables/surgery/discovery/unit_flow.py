"""Where each unit's values go: one forward pass, followed operator by operator.

Every weighted layer numbers its units. A tensor that holds them carries those numbers along one axis, and
each operator passes them on, ties them to others, or stops them. The work grows only with the pass itself,
and an operator that cannot be followed stops just the units that reach it.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.base import Side
from trainables.layers.kinds.per_unit import PerUnitKind
from trainables.layers.kinds.registry import has_weights, kind_of
from trainables.layers.modes import evaluating, plain_attention
from trainables.runtime.batches import Inputs, forward
from trainables.runtime.nested import leaves
from trainables.runtime.torch_internals import OperatorWatcher
from trainables.surgery.discovery.ties import NO_UNIT, OUTPUT, Ties, Units
from trainables.surgery.discovery.unit_rules import Stopped, follow


@dataclass(frozen=True)
class Flow:
    """What one pass has shown."""

    ties: Ties
    sides: dict[tuple[str, Side], Tensor]  # The unit at each position along one side of a layer.


def trace_units(model: nn.Module, example: Inputs) -> Flow:
    watcher = _Watcher(model)
    with ExitStack() as hooks, evaluating(model), torch.no_grad(), plain_attention():
        for name, layer in model.named_modules():
            hooks.enter_context(
                layer.register_forward_pre_hook(partial(watcher.enter, name), with_kwargs=True)
            )
            hooks.enter_context(layer.register_forward_hook(partial(watcher.leave, name)))
        with watcher:
            outputs = forward(model, example)
    for units in filter(None, map(watcher.units_of, leaves(outputs))):
        watcher.flow.ties.stop(units.numbers, OUTPUT)
    return watcher.flow


class _Watcher(OperatorWatcher):
    """A layer of a known kind counts as one step. Everywhere else, each operator does."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.flow = Flow(Ties(), {})
        self._weighted = weighted_layers(model)
        self._running: list[tuple[str, nn.Module, Units | None]] = []  # Each with its first input's units.
        self._inside_known: str | None = None
        # By id. Holding each tensor keeps its id taken.
        self._units: dict[int, tuple[Tensor, Units | None]] = {}
        self._own = {
            id(each): (name, each) for name, each in [*model.named_parameters(), *model.named_buffers()]
        }

    def units_of(self, tensor: Any) -> Units | None:
        return self._units.get(id(tensor), (None, None))[1]

    def enter(self, name: str, layer: nn.Module, inputs: tuple[Any, ...], named: dict[str, Any]) -> None:
        self._running.append((name, layer, self.units_of(next(iter([*inputs, *named.values()]), None))))
        if self._inside_known is None and (name in self._weighted or isinstance(kind_of(layer), PerUnitKind)):
            self._inside_known = name

    def leave(self, name: str, layer: nn.Module, _: Any, output: Any) -> None:
        if name == self._inside_known:
            units = self._through_layer(name, layer, self._running[-1][2], output)
            self._units[id(output)], self._inside_known = (output, units), None
        self._running.pop()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._inside_known is not None:
            return func(*args, **(kwargs or {}))
        operands = [each for each in leaves([args, kwargs]) if isinstance(each, Tensor)]
        carried = [units for units in map(self.units_of, operands) if units]
        result = func(*args, **(kwargs or {}))
        results = [each for each in leaves(result) if isinstance(each, Tensor)]
        if carried:
            found = self._through_operator(func, args, kwargs, results)
            self._units |= {id(each): (each, units) for each, units in zip(results, found, strict=False)}
        elif operands and all(id(each) in self._own for each in operands):  # Such as `gamma.view(-1, 1, 1)`.
            self._own |= {id(each): (self._own[id(operands[0])][0], each) for each in results}
        return result

    def _through_operator(
        self, func: Any, args: Any, kwargs: Any, results: list[Tensor]
    ) -> Sequence[Units | None]:
        try:
            return follow(func, args, kwargs or {}, results, self)
        except Exception as error:  # An operator that no rule foresaw must cost only the units that reach it.
            for units in filter(None, map(self.units_of, leaves([args, kwargs]))):
                self.ties.stop(units.numbers, (isinstance(error, Stopped) and str(error)) or self.place)
            return [None] * len(results)

    def _through_layer(
        self, name: str, layer: nn.Module, received: Units | None, output: Any
    ) -> Units | None:
        kind = kind_of(layer)
        follows = kind.follows_its_inputs(layer)
        width = kind.width(layer, "out" if follows else "in")
        if has_weights(layer) and received and not received.lie_on(kind.unit_axis, width):
            self.ties.stop(received.numbers, self.place)
            received = None
        # A PReLU with one slope, or a norm over another axis, lets the units pass.
        passes = received is not None and len(received.numbers) != width
        self._note(name, "out" if follows else "in", width, None if passes else received)
        if not follows:
            if (name, "out") not in self.flow.sides:
                self.flow.sides[name, "out"] = self.ties.new_units(kind.width(layer, "out"))
            axis, numbers = kind.unit_axis, self.flow.sides[name, "out"]
        elif received:
            axis, numbers = received.axis, received.numbers
        else:
            return None
        if isinstance(output, Tensor) and output.shape[axis:][:1] == numbers.shape:
            return Units(axis % output.dim(), numbers, output.shape)
        self.ties.stop(numbers, self.place)
        return None

    def _note(self, name: str, side: Side, width: int, units: Units | None) -> None:
        """A layer that runs twice ties what it gets each time."""
        numbers = torch.full([width], NO_UNIT) if units is None else units.numbers
        self.ties.tie(self.flow.sides.setdefault((name, side), numbers), numbers, self.place)

    def own_name(self, tensor: Tensor) -> str | None:
        return self._own.get(id(tensor), (None,))[0]

    @property
    def ties(self) -> Ties:
        return self.flow.ties

    @property
    def place(self) -> str:
        name, layer, _ = self._running[-1]
        return f"{name} ({type(layer).__name__})" if name else f"{type(layer).__name__}.forward"
