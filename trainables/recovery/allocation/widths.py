"""`scope: optimal`: each layer keeps its own order, and what costs least for what it saves goes first."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from trainables.surgery.costs import Cost
from trainables.surgery.groups import Group
from trainables.surgery.ordering import merge

_REPRICINGS = 128  # Savings are worked out at most so often while one group loses all its units.


def allocate(
    model: nn.Module,
    groups: list[Group],
    orders: Sequence[Tensor],
    errors: Mapping[int, Tensor],
    cost: Cost,
) -> Tensor:
    """One order over all groups. Without `errors`, they lose equal shares."""
    savings, removed = cost.of_units(model, groups), np.zeros(len(groups), dtype=int)
    widths = np.array([group.width for group in groups])
    # A dear unit is worth removing for the cheap ones behind it, so they share their errors.
    slopes = {number: rising(each[:-1].numpy()) for number, each in errors.items()}
    turns = [
        len(groups) * widths.sum() + torch.linspace(0, 1, width, dtype=torch.float64) for width in widths
    ]
    open_groups = [number for number in sorted(slopes) if widths[number] > 1]
    while open_groups:
        saved = savings(removed).clip(min=1e-9)
        number = min(open_groups, key=lambda each: slopes[each][removed[each]] / saved[each])
        count = max(1, widths[number] // _REPRICINGS)
        turns[number][removed[number] : removed[number] + count] = float(removed.sum())
        removed[number] += count
        if removed[number] >= widths[number] - 1:
            removed[number] = widths[number] - 1
            open_groups.remove(number)
    return merge(orders, turns)


def rising(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The values made non-decreasing: the slopes of the convex hull of their running sum."""
    from scipy.optimize import isotonic_regression  # It is slow to import, and many studies never need it.

    return isotonic_regression(values, weights=weights).x if len(values) else values
