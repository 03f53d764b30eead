"""Where each unit's values go: a forward pass for each way to run the model, operator by operator.

Every weighted layer numbers its units. A tensor that holds them carries those numbers along one axis, and
each operator passes them on, ties them to others, or stops them. The work grows only with the pass itself,
and an operator that cannot be followed stops just the units that reach it.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.base import Side
from trainables.layers.kinds.per_unit import PerUnitKind
from trainables.layers.kinds.registry import has_weights, kind_of
from trainables.layers.modes import plain_attention
from trainables.runtime.batches import Inputs
from trainables.runtime.nested import leaves
from trainables.runtime.torch_internals import OperatorWatcher
from trainables.surgery.discovery.unit_rules import Stopped, follow, follow_folded
from trainables.surgery.discovery.units import NO_UNIT, OUTPUT, Flow, Units
from trainables.surgery.discovery.ways import Way


def trace_units(model: nn.Module, example: Inputs, ways: list[Way]) -> Flow:
    flow = Flow(model)
    for way in ways:
        with way.ready(model, example) as run, ExitStack() as hooks, plain_attention():
            flow.start_pass(model)
            watcher = _Watcher(model, flow)
            for name, layer in model.named_modules():
                hooks.enter_context(
                    layer.register_forward_pre_hook(partial(watcher.enter, name), with_kwargs=True)
                )
                hooks.enter_context(layer.register_forward_hook(partial(watcher.leave, name)))
            with watcher:
                outputs = run()
        for output in outputs:
            flow.stop_folded(output, OUTPUT)
            if units := flow.units_of(output):
                flow.stop(units.numbers, OUTPUT)
    flow.start_pass(model)
    for statistic in flow.statistics:
        if not statistic.comes_back:
            flow.stop(statistic.numbers, statistic.place)
    return flow


class _Watcher(OperatorWatcher):
    """Fills a `Flow`. A layer of a known kind counts as one step. Everywhere else, each operator does."""

    def __init__(self, model: nn.Module, flow: Flow) -> None:
        super().__init__()
        self._flow, self._weighted = flow, weighted_layers(model)
        self._inside_known: str | None = None
        self._received: Any = None  # That layer's first input.
        self._paths = [""]  # The modules that the pass is inside.

    def enter(self, name: str, layer: nn.Module, inputs: tuple[Any, ...], named: dict[str, Any]) -> None:
        class_name = type(layer).__name__
        self._flow.running.append(f"{name} ({class_name})" if name else f"{class_name}.forward")
        self._paths.append(name)
        self._see([inputs, named])
        if self._inside_known is None and (name in self._weighted or isinstance(kind_of(layer), PerUnitKind)):
            self._inside_known, self._received = name, next(iter([*inputs, *named.values()]), None)

    def leave(self, name: str, layer: nn.Module, _: Any, output: Any) -> None:
        flow = self._flow
        if name == self._inside_known:
            flow.stop_folded(self._received)
            flow.carried[id(output)] = output, self._through_layer(name, layer, output)
            flow.made_of[id(output)] = output, flow.statistics_in(self._received)
            self._inside_known = None
        flow.running.pop()
        self._paths.pop()
        self._see(output)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        flow, result = self._flow, func(*args, **(kwargs or {}))
        if self._inside_known is not None:
            return result
        operands = [each for each in leaves([args, kwargs]) if isinstance(each, Tensor)]
        results = [each for each in leaves(result) if isinstance(each, Tensor)]
        if behind := set[int]().union(*map(flow.statistics_in, operands)):
            flow.made_of |= {id(each): (each, behind) for each in results}
        carried = [*filter(None, map(flow.units_of, operands))]
        if (is_folded := any(id(each) in flow.folded for each in operands)) or carried:
            try:
                found = (follow_folded if is_folded else follow)(
                    func, args, kwargs or {}, operands, results, flow
                )
            except Exception as error:  # An operator that no rule foresaw costs only the units that reach it.
                for units in carried:
                    flow.stop(units.numbers, str(error) if isinstance(error, Stopped) else "")
                for each in operands:
                    flow.stop_folded(each)
                found = [None] * len(results)
            flow.carried |= {id(each): (each, units) for each, units in zip(results, found, strict=False)}
            self._see(results)
        if operands and all(map(flow.own_name, operands)):  # Such as `gamma.view(-1, 1, 1)`.
            flow.own |= {id(each): (each, flow.own_name(operands[0])) for each in results}
        return result

    def _see(self, nested: Any) -> None:
        found = filter(None, map(self._flow.units_of, leaves(nested)))
        self._flow.seen[self._paths[-1]] += [units for units in found if not units.is_free]

    def _through_layer(self, name: str, layer: nn.Module, output: Any) -> Units | None:
        flow, kind, received = self._flow, kind_of(layer), self._flow.units_of(self._received)
        follows = kind.follows_its_inputs(layer)
        times = kind.outputs_per_input(layer)
        if times and received and received.lie_on(kind.unit_axis, kind.width(layer, "in")):
            follows, received = True, replace(received, numbers=received.numbers.repeat_interleave(times))
        flow.followers |= {name} if follows else set()
        side: Side = "out" if follows else "in"
        width = kind.width(layer, side)
        if has_weights(layer) and received and not received.lie_on(kind.unit_axis, width):
            flow.stop(received.numbers)
            received = None
        # A PReLU with one slope, or a norm over another axis, has another width, and lets the units pass.
        read = torch.full([width], NO_UNIT)
        if received and len(received.numbers) == width:
            read = received.numbers
        flow.tie(flow.sides.setdefault((name, side), read), read)  # A layer that runs twice ties its inputs.
        if not follows:
            if (name, "out") not in flow.sides:
                flow.sides[name, "out"] = flow.new_units(kind.width(layer, "out"))
            axis, numbers = kind.unit_axis, flow.sides[name, "out"]
        elif received:
            axis, numbers = received.axis, received.numbers
        else:
            return None
        if isinstance(output, Tensor) and output.shape[axis:][:1] == numbers.shape:
            return Units(axis % output.dim(), numbers, output.shape)
        flow.stop(numbers)
        return None
