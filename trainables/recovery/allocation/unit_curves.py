"""The error that is left when a group's units go in some order, and their readers are refitted.

The quadratic model gives the shape of that curve, but can miss its height tenfold: it takes a convolution's
positions as independent, and is fitted on the rows that it judges. So a few widths are really tried.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from trainables.recovery.allocation.probing import Change, Probe
from trainables.recovery.calibration.quadratic_model import LayerError, columns_of
from trainables.recovery.calibration.stage import Calibration
from trainables.surgery.groups import Group, Slice
from trainables.task import Task

_TRIED_SHARES = (1 / 8, 1 / 3, 5 / 8)
# Where only duplicates or dead units have gone, found over expected is noise. So each ratio is held between
# these multiples of that over all groups.
_RATIO_BOUNDS = np.array([0.1, 30])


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
    """For each group whose readers are calibrated, the error that each unit adds when its turn comes."""
    known = [number for number, group in enumerate(groups) if is_calibrated(group, calibration)]
    probe = Probe(model, calibration, task, tries=len(known) * len(_TRIED_SHARES))
    curves = {number: _curve(orders[number], model, groups[number], calibration, probe) for number in known}
    found = sum(curve.found.sum() for curve in curves.values())
    expected = sum(curve.expected[curve.counts - 1].sum() for curve in curves.values())
    bounds = _RATIO_BOUNDS * (found / expected if found and expected else 1)
    return {number: curve.errors(bounds) for number, curve in curves.items()}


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
    counts = sorted({max(1, math.ceil(share * (group.width - 1))) for share in _TRIED_SHARES})
    errors, changes = np.zeros(group.width), [dict[str, Change]() for _ in counts]
    for piece in group.consumers:
        columns, layer = unit_columns(model, piece)[order], LayerError.of(piece.layer, calibration)
        removal = layer.removing(columns.flatten())
        errors += removal.errors().view(columns.shape).sum(dim=1).cpu().numpy()
        for count, change in zip(counts, changes, strict=True):
            weights = removal.weights_without(count * columns.shape[1])
            change[piece.layer] = Change(weights.float(), (layer.mean @ (layer.weights - weights)).flatten())
    expected, tried = errors.cumsum(), np.array(counts)
    return _Curve(
        expected, tried, np.array([*map(probe.error_with, changes)]) if probe else expected[tried - 1]
    )
