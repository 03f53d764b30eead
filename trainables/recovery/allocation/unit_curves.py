"""The error that is left when a group's units go in some order, and their readers are refitted.

The quadratic model gives the shape of that curve, but can miss its height tenfold: it takes a convolution's
positions as independent, and is fitted on the rows that it judges. So a few widths are really tried.
A reader that cannot be refitted only loses its inputs, and the size of their weights stands in for the model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.kinds.registry import unit_rows
from trainables.layers.number_types import wide
from trainables.recovery.allocation.probe import Change, Probe, ratio_bounds
from trainables.recovery.calibration.quadratic_model import LayerError, columns_of
from trainables.recovery.calibration.readers import as_matrix
from trainables.recovery.calibration.stage import Calibration
from trainables.runtime.progress import tracked
from trainables.surgery.groups import Group, Slice
from trainables.task import Task

_TRIED_SHARES = (1 / 8, 1 / 3, 5 / 8)
# Under a LayerNorm, the first unit to go may already move all others, which the quadratic model cannot see.
_SHARES_IF_MIXED = (0, 1 / 32, *_TRIED_SHARES)
_ANY_RATIO = np.array([1e-30, 1e30])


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
    bounds = ratio_bounds(found, expected)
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
        for count, change in zip(counts, changes, strict=True) if probe else ():
            weights = removal.weights_without(count * columns.shape[1])
            change[piece.layer] = Change(weights.float(), (layer.mean @ (layer.weights - weights)).flatten())
    expected, tried = errors.cumsum(), np.array(counts)
    cuts = [(group, order[:count]) if group.is_mixed else None for count in counts]
    found = np.array([*map(probe.error_with, changes, cuts)]) if probe else expected[tried - 1]
    return _Curve(expected, tried, found)
