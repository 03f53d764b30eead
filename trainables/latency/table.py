"""The table of layers' times that a latency budget is solved against, and the stage that measures it."""

import importlib.metadata
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from search_spaces.sections.latency import FactorTimes, Latency, LatencyTable, LayerTimes
from trainables.latency.operations import LayerOperations, Operation
from trainables.latency.runtimes import Loaded, Runtime, beside_dense, device_name, runtime_for
from trainables.latency.stopwatch import Patience, Timeable, in_turns
from trainables.layers.copying import copied
from trainables.layers.counting import counted_pass
from trainables.layers.factors import Split, weights_a_rank
from trainables.outcome import Epoch
from trainables.runtime.batches import Inputs, shapes_of
from trainables.storage.stage_files import MANIFEST
from trainables.surgery.cutting import cut
from trainables.surgery.discovery.structure import Structure
from trainables.surgery.groups import Group
from trainables.surgery.latency_cost import ranks_in_steps
from trainables.surgery.ranks import highest_rank
from trainables.task import Task
from trainables.training.stages import Stage, StageWriter, fetch

_GRID = (0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)  # Shares of each group's units.
_RANKS = (0, 1 / 3, 2 / 3, 1)  # Shares of the way from a layer's lowest rank to its highest.
_STEPS = (1, 2, 4, 8, 16, 32)
_AS_GOOD_A_STEP = 1.03  # A smaller step is worth so much time, since it leaves more widths to choose from.
_FOR_A_POINT, _FOR_A_STEP = Patience(3, 15, 0.2), Patience(7, 50, 0.5)
_TYPICAL_BUDGET = 0.55
_LEAST_GAIN = 0.005  # The least gap between two whole models' shares, so that shares rise with the widths.

LayerWork = tuple[Operation, ...]  # The operations of one layer.


def measure_table(runtime: Runtime, model: nn.Module, structure: Structure, batch: Inputs) -> LatencyTable:
    """Time the dense `model`'s layers over a grid of widths. It may be untrained."""
    dense = runtime.load(copied(model))  # This comes first, to fail early if the runtime cannot run it.
    layers = _LayerClock(runtime, LayerOperations(model, batch, structure.groups), structure.groups)
    step = _liked_step(layers, structure.groups)
    groups = [group.in_steps_up_to(step) for group in structure.groups]
    kept = [[_on_a_step(group, share) for group in groups] for share in _GRID]
    times = layers.over_grid(kept)
    for name, factors in _factor_times(layers, model, structure, step).items():
        times[name] = times[name].model_copy(update={"factors": factors})

    sums = [float(sum(round(each.nanoseconds[n][n]) for each in times.values())) for n in range(len(_GRID))]
    middle = min(range(1, len(_GRID)), key=lambda n: abs(sums[n] / sums[-1] - _TYPICAL_BUDGET))
    points, turns = [(sums[-1], 1.0)], []
    for n in (middle, 0):
        if n == 0 or sums[0] < sums[n] < sums[-1]:
            turns.append(beside_dense(runtime, _narrowed(runtime, model, groups, kept[n]), dense, batch))
            points.insert(
                0, (min(sums[n], points[0][0] - 1), min(turns[-1].share, points[0][1] - _LEAST_GAIN))
            )
    return LatencyTable(
        layers=times,
        step=step,
        nanoseconds_a_mac=_nanoseconds_a_mac(model, structure.example, times),
        sums=[size for size, _ in points],
        shares=[share for _, share in points],
        error=max(each.error / each.share for each in turns),
        dense_milliseconds=1000 * float(np.median(turns[0].dense)),
    )


class _LayerClock:
    """Times all layers in the model's order, so that each finds the cache as it would in the model."""

    def __init__(self, runtime: Runtime, operations: LayerOperations, groups: Sequence[Group]) -> None:
        self.operations, self._runtime = operations, runtime
        whole = [group.width for group in groups]
        self._dense_work = self._work(whole, whole)
        self._dense = [*map(self._prepare, self._dense_work)]
        self._dense_seconds: list[float] = []

    def shares(self, inputs: Sequence[int], outputs: Sequence[int], patience: Patience) -> np.ndarray:
        """Each layer's time as a share of all dense layers', with so many units on either side."""
        return self._shares_of(self._work(inputs, outputs), patience)

    def nanoseconds_with(self, splits: Mapping[str, Split]) -> dict[str, float]:
        """The time of each of these layers as two factors, among the other layers as they are."""
        names, dense = self.operations.names, zip(self.operations.names, self._dense_work, strict=True)
        work = [
            self.operations.of_factors(name, splits[name]) if name in splits else own for name, own in dense
        ]
        times = 1e9 * self._shares_of(work, _FOR_A_POINT) * np.median(self._dense_seconds)
        return {name: float(times[names.index(name)]) for name in splits}

    def _shares_of(self, work: list[LayerWork], patience: Patience) -> np.ndarray:
        calls = [*map(self._prepare, work)]
        turns = in_turns(self._runtime, calls, self._dense, patience)
        self._dense_seconds.append(float(np.median(turns.dense, axis=0).sum()))
        return np.median(turns.own, axis=0) / self._dense_seconds[-1]

    def over_grid(self, kept: Sequence[Sequence[int]]) -> dict[str, LayerTimes]:
        """Time the grid whose lines have `kept` units in each group. Equal work pools its measurements."""
        found: dict[LayerWork, list[float]] = defaultdict(list)
        for inputs, outputs in dict.fromkeys(product(map(tuple, kept), repeat=2)):
            shares = self.shares(inputs, outputs, _FOR_A_POINT)
            for work, share in zip(self._work(inputs, outputs), shares, strict=True):
                found[work].append(share)
        nanoseconds, times = 1e9 * np.median(self._dense_seconds), {}
        for name in self.operations.names:
            ins, outs = ([self.operations.width(name, side, each) for each in kept] for side in ("in", "out"))
            shares = np.array([[np.median(found[self.operations.of(name, i, o)]) for o in outs] for i in ins])
            times[name] = LayerTimes(
                inputs=ins, outputs=outs, nanoseconds=_rising(nanoseconds * shares).tolist()
            )
        return times

    def weights(self, kept: Sequence[int]) -> np.ndarray:
        """The number of weights in each layer, to which its MACs are in proportion."""
        return np.array([math.prod(work[-1].weight) for work in self._work(kept, kept)])  # type: ignore[union-attr]

    def _work(self, inputs: Sequence[int], outputs: Sequence[int]) -> list[LayerWork]:
        width = self.operations.width
        return [
            self.operations.of(name, width(name, "in", inputs), width(name, "out", outputs))
            for name in self.operations.names
        ]

    def _prepare(self, work: LayerWork) -> Timeable:
        calls = [*map(self._runtime.prepare, work)]
        return calls[0] if len(calls) == 1 else lambda: [call() for call in calls]


def _liked_step(layers: _LayerClock, groups: Sequence[Group]) -> int:
    """The smallest step whose worst widths, one step above a round half, waste no time for their MACs."""
    halves = [_on_a_step(group.in_steps_up_to(2 * _STEPS[-1]), 1 / 2) for group in groups]
    rates = layers.shares(halves, halves, _FOR_A_STEP) / layers.weights(halves)
    waste: dict[tuple[int, ...], tuple[float, int]] = {}
    for step in _STEPS:
        kept = tuple(
            half if group.head_size else min(group.width, half + group.in_steps_up_to(step).step)
            for group, half in zip(groups, halves, strict=True)
        )
        if kept not in waste:
            waste[kept] = layers.shares(kept, kept, _FOR_A_STEP).sum() / (rates @ layers.weights(kept)), step
    least, _ = min(waste.values())
    return min(step for wasted, step in waste.values() if wasted <= _AS_GOOD_A_STEP * least)


def _factor_times(
    layers: _LayerClock, model: nn.Module, structure: Structure, step: int
) -> dict[str, dict[int, FactorTimes]]:
    """Time each form of each factorable layer at a few ranks, up to the highest that is any gain."""
    tried: dict[tuple[int, float], dict[str, Split]] = defaultdict(dict)
    for name, uses in structure.factorable.layers.items():
        for turn, form in enumerate(uses.of_factors):
            ranks = ranks_in_steps(
                highest_rank(model.get_submodule(name), uses, form), step, structure.round_to
            )
            for share in _RANKS if ranks else ():
                tried[turn, share][name] = Split(form, ranks[round(share * (len(ranks) - 1))])
    points: dict[tuple[str, int], dict[int, float]] = defaultdict(dict)
    for splits in tried.values():
        for name, nanoseconds in layers.nanoseconds_with(splits).items():
            (form, rank), uses = splits[name], structure.factorable.layers[name]
            points[name, form][rank * uses.macs(form, *weights_a_rank(model.get_submodule(name), form))] = (
                nanoseconds
            )
    found: dict[str, dict[int, FactorTimes]] = defaultdict(dict)
    for (name, form), own in points.items():
        rising = _rising(np.array([[*own.values()]]))[0]
        found[name][form] = FactorTimes(macs=[*own], nanoseconds=rising.tolist())
    return found


def _on_a_step(group: Group, share: float) -> int:
    """The allowed width that is nearest to that share of the group."""
    steps = min(max(1, round(share * group.width / group.step)), group.width // group.step)
    return group.width if share == 1 else steps * group.step or group.width


def _rising(times: np.ndarray) -> np.ndarray:
    """The table midway between the nearest ones below and above in which no wider layer is faster."""
    above = np.maximum.accumulate(np.maximum.accumulate(times, axis=0), axis=1)
    below = np.minimum.accumulate(np.minimum.accumulate(times[::-1, ::-1], axis=0), axis=1)[::-1, ::-1]
    return (above + below) / 2


def _narrowed(runtime: Runtime, model: nn.Module, groups: list[Group], kept: Sequence[int]) -> Loaded:
    units = [
        (number, unit) for number, group in enumerate(groups) for unit in range(kept[number], group.width)
    ]
    cut(narrow := copied(model), groups, torch.tensor(units, dtype=torch.int64).reshape(-1, 2))
    return runtime.load(narrow)


def _nanoseconds_a_mac(model: nn.Module, example: Inputs, times: dict[str, LayerTimes]) -> float:
    """The time for each MAC of one input, as `count_macs` counts them, in the linear layers if any."""
    macs = counted_pass(model, example).by_weight
    names = [name for name in times if isinstance(model.get_submodule(name), nn.Linear)] or [*times]
    counted = sum(macs[f"{name}.weight"] for name in names)
    return sum(times[name].nanoseconds[-1][-1] for name in names) / max(counted, 1)


@dataclass(frozen=True)
class LayerTiming(Stage):
    """Each layer's time over a grid of widths. All seeds share it, since it does not depend on weights."""

    title: ClassVar[str] = "layer timing"
    version: ClassVar[int] = 3

    hardware: str

    def inputs(self, task: Task) -> Any:
        latency = task.conditions.latency or Latency()
        runtime = [latency.runtime, importlib.metadata.version(latency.runtime), torch.get_num_threads()]
        groups = [[group.producers, group.step] for group in task.groups]
        factors = [[*task.structure.factorable.layers], task.conditions.round_to]
        return [runtime, device_name(latency, task.device), shapes_of(timed_inputs(task)), groups, factors]

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model = task.initial_model(seed=0).cpu()
        table = measure_table(runtime_of(task), model, task.structure, timed_inputs(task))
        writer.put("table", {"json": torch.tensor([*table.model_dump_json().encode()], dtype=torch.uint8)})
        return []


def latency_table(task: Task, hardware: str) -> LatencyTable:
    """Fetch or measure the table for a task that has none. A noisy one is not kept for the next study."""
    result = fetch(LayerTiming(0, hardware), task)
    table = LatencyTable.model_validate_json(result.get("table")["json"].numpy().tobytes())
    if table.is_noisy:
        (result.folder / MANIFEST).remove()
    return table


def runtime_of(task: Task) -> Runtime:
    probes = task.data.probes()
    return runtime_for(task.conditions.latency, task.device, probes, task.data.has_free_length)


def timed_inputs(task: Task) -> Inputs:
    """The batch that a latency budget is for: `latency.batch_size` samples, and texts of median length."""
    inputs, _ = task.data.train.typical((task.conditions.latency or Latency()).batch_size)
    return inputs
