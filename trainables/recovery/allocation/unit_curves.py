"""The error that is left when a group's units go in some order, and their readers are refitted.

The quadratic model gives the shape of that curve, but can miss its height tenfold: it takes a convolution's
positions as independent, and is fitted on the rows that it judges. So a few widths are really tried.
A reader that cannot be refitted only loses its inputs, and the size of their weights stands in for the model.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.copying import copied
from trainables.layers.finding import per_unit, unit_axis
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.modes import in_eval_mode
from trainables.layers.number_types import wide, widened
from trainables.recovery.calibration.every_output import divergence, show_every_output
from trainables.recovery.calibration.quadratic_model import LayerError, columns_of
from trainables.recovery.calibration.readers import as_matrix, set_weights
from trainables.recovery.calibration.recording import OtherPath, Recording, Replay
from trainables.recovery.calibration.samples import temperature_for
from trainables.recovery.calibration.stage import Calibration
from trainables.recovery.steps import Damage
from trainables.runtime.batches import Outputs, forward
from trainables.runtime.nested import map_leaves
from trainables.runtime.progress import tracked
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.groups import Group, Slice
from trainables.task import Task

_TRIED_SHARES = (1 / 8, 1 / 3, 5 / 8)
# Where only duplicates or dead units have gone, found over expected is noise. So each ratio is held between
# these multiples of that over all groups.
_RATIO_BOUNDS = np.array([0.1, 30])
# Under a LayerNorm, the first unit to go may already move all others, which the quadratic model cannot see.
_SHARES_IF_MIXED = (0, 1 / 32, *_TRIED_SHARES)
_ANY_RATIO = np.array([1e-30, 1e30])
# All tries together run over about as many samples as this share of the calibration data.
_SHARE_OF_A_PASS = 0.7
_SAMPLES = (16, 128)
_FEWEST_SAMPLES = 4
_LARGEST_ERROR = 1e30


@dataclass(frozen=True)
class Change:
    """A layer's other weights, as a matrix, and what is then added to its outputs."""

    weights: Tensor
    shift: Tensor


class Probe:
    """Tries changes, running the model from the first changed layer on. It is false with too few samples."""

    def __init__(self, model: nn.Module, calibration: Calibration, task: Task, tries: int) -> None:
        self._model, self._objective = in_eval_mode(widened(copied(model))), task.objective
        self._temperature = temperature_for(task)
        show_every_output(self._model)
        samples = calibration.samples(model)
        wanted = int(_SHARE_OF_A_PASS * samples.count / max(tries, 1))
        self._batches = [
            _Batch(self._model, each)
            for each in samples.held_out_batches(min(max(wanted, _SAMPLES[0]), _SAMPLES[1]))
        ]
        self._count = sum(self._objective.samples_in(each.inputs) for each in self._batches)

    def __bool__(self) -> bool:
        return self._count >= _FEWEST_SAMPLES

    def error_with(self, changes: Mapping[str, Change], cut: tuple[Group, Tensor] | None = None) -> float:
        """How far the model's outputs move under these changes, and with a group's units really `cut`."""
        groups, units = ([cut[0]], cut[1]) if cut else ([], torch.zeros(0, dtype=torch.int64))
        rows = torch.stack([0 * units, units], dim=1)
        kept = Damage.of_cut(self._model, groups, rows).kept_outputs
        with ExitStack() as changed:
            for name, change in changes.items():
                if name in kept and len(change.shift) > 1:  # A reader may also give some of the units.
                    change = Change(change.weights, change.shift[kept[name]])
                changed.enter_context(_changed(self._model.get_submodule(name), change))
            changed.enter_context(cut_for_now(self._model, groups, rows))
            outputs = (
                forward(self._model, map_leaves(torch.clone, each.inputs))
                if cut
                else each.outputs_after([*changes])
                for each in self._batches
            )
            errors = [
                divergence(self._objective, found, each.outputs, self._temperature)
                * self._objective.samples_in(each.inputs)
                for found, each in zip(outputs, self._batches, strict=True)
            ]
        return float(
            (torch.stack(errors).sum() / self._count).nan_to_num(_LARGEST_ERROR, _LARGEST_ERROR).clamp_min(0)
        )


class _Batch:
    def __init__(self, model: nn.Module, inputs: Any) -> None:
        self._model, self.inputs, self._recording = model, inputs, Recording(model, inputs)
        self.outputs, self._unchanged = self._recording.outputs, Replay(self._recording, inputs)

    def outputs_after(self, layers: list[str]) -> Outputs:
        calls = self._recording.calls
        if self._recording.is_complete and calls.keys() >= set(layers):
            with suppress(OtherPath):
                if self._unchanged.has_passed(first := min(calls[name][0] for name in layers)):
                    self._unchanged = Replay(self._recording, self.inputs)
                self._unchanged.run_until(first)
                onward = copy.copy(self._unchanged)
                onward.values = copy.deepcopy(onward.values)
                return onward.finish()
        return forward(self._model, self.inputs)


@contextmanager
def _changed(layer: Any, change: Change) -> Iterator[None]:
    def shifted(_: nn.Module, __: Any, z: Tensor) -> Tensor:
        return z.add_(per_unit(change.shift.to(z), z, unit_axis(layer)))

    own = layer.weight.clone()
    set_weights(layer, change.weights)
    with layer.register_forward_hook(shifted):
        yield
    layer.weight.copy_(own)


def is_calibrated(group: Group, calibration: Calibration) -> bool:
    return all(piece.layer in calibration for piece in group.consumers)


def unit_columns(model: nn.Module, piece: Slice) -> Tensor:
    """[units, k]: the rows of a reader's W that hold each unit. A convolution's groups all share them."""
    layer = model.get_submodule(piece.layer)
    in_first_group = piece.positions[:, : piece.positions.shape[1] // getattr(layer, "groups", 1)]
    return columns_of(layer, in_first_group).flatten(1)


@torch.no_grad()
def unit_errors(
    model: nn.Module, groups: list[Group], orders: Sequence[Tensor], calibration: Calibration, task: Task
) -> dict[int, Tensor]:
    """For each group, the error that each unit adds when its turn comes. Empty if that cannot be told."""
    probe = Probe(model, calibration, task, tries=len(groups) * len(_TRIED_SHARES))
    modelled = [all(_is_refitted(model, each, calibration) for each in group.consumers) for group in groups]
    if not probe and not all(modelled):
        return {}
    modelled = [each and not group.is_mixed for each, group in zip(modelled, groups, strict=True)]
    curves = [
        _curve(order, model, group, calibration, probe)
        for order, group in tracked([*zip(orders, groups, strict=True)], "allocating widths")
    ]
    found = sum(curve.found.sum() for curve in compress(curves, modelled))
    expected = sum(curve.expected[curve.counts - 1].sum() for curve in compress(curves, modelled))
    bounds = _RATIO_BOUNDS * (found / expected if found and expected else 1)
    return {
        number: curve.errors(bounds if modelled[number] else _ANY_RATIO)
        for number, curve in enumerate(curves)
    }


def _is_refitted(model: nn.Module, reader: Slice, calibration: Calibration) -> bool:
    return reader.layer in calibration and model.get_parameter(f"{reader.layer}.weight").requires_grad


@dataclass(frozen=True)
class _Curve:
    expected: np.ndarray  # The error so far, after each unit.
    counts: np.ndarray
    found: np.ndarray  # The real error once each of `counts` units have gone.

    def errors(self, bounds: np.ndarray) -> Tensor:
        """Each unit's error, scaled so that the running sums meet the errors that were really found."""
        ratios = (self.found / (self.expected[self.counts - 1] + 1e-100)).clip(*bounds)
        logs = np.interp(np.arange(1, len(self.expected) + 1), self.counts, np.log(ratios))
        return torch.from_numpy(np.diff(np.maximum.accumulate(self.expected * np.exp(logs)), prepend=0))


def _curve(order: Tensor, model: nn.Module, group: Group, calibration: Calibration, probe: Probe) -> _Curve:
    shares = _SHARES_IF_MIXED if group.is_mixed else _TRIED_SHARES
    counts = sorted({max(1, math.ceil(share * (group.width - 1))) for share in shares})
    errors, changes = np.zeros(group.width), [dict[str, Change]() for _ in counts]
    is_modelled = any(_is_refitted(model, piece, calibration) for piece in group.consumers)
    for piece in group.consumers:
        columns = unit_columns(model, piece)[order]
        if not _is_refitted(model, piece, calibration):
            weights = wide(as_matrix(reader := model.get_submodule(piece.layer), unit_rows(reader)))
            errors += 0 if is_modelled else weights.square().sum(dim=(0, 2)).cpu()[columns].sum(dim=1).numpy()
            for count, change in zip(counts, changes, strict=True):
                gone = columns[:count].flatten().to(weights.device)
                change[piece.layer] = Change(weights.index_fill(1, gone, 0), weights.new_zeros(1))
            continue
        layer = LayerError.of(piece.layer, calibration)
        removal = layer.removing(columns.flatten())
        errors += removal.errors().view(columns.shape).sum(dim=1).cpu().numpy()
        for count, change in zip(counts, changes, strict=True):
            weights = removal.weights_without(count * columns.shape[1])
            change[piece.layer] = Change(weights.float(), (layer.mean @ (layer.weights - weights)).flatten())
    expected, tried = errors.cumsum(), np.array(counts)
    cuts = [(group, order[:count]) if group.is_mixed else None for count in counts]
    found = np.array([*map(probe.error_with, changes, cuts)]) if probe else expected[tried - 1]
    return _Curve(expected, tried, found)
