"""Each layer's form and rank, by one price for the size, and how many units go beside them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from torch import Tensor, nn

from trainables.layers.factors import Split
from trainables.recovery.allocation.arrangement import error_of
from trainables.recovery.low_rank.rank_errors import RankErrors
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.groups import Group
from trainables.surgery.ordering import first
from trainables.surgery.ranks import rank_choices
from trainables.surgery.sizing import Sizer

_PRICES = (1e-60, 1e60)
_HALVINGS = 48
# The number of units to cut is searched in so many steps, and then again around the best.
_STEPS, _ZOOMS = 8, 3


@dataclass(frozen=True)
class Ranks:
    """The layers to factorise, and the error that this adds. It is infinite if they do not save enough."""

    splits: dict[str, Split]
    error: float


def allocate_ranks(model: nn.Module, errors: RankErrors, sizer: Sizer, share: float) -> Ranks:
    """The ranks with which the model fits `share` at the least error, or else the lowest."""
    if (needed := sizer.size(model) - sizer.allowance(share)) <= 0:
        return Ranks({}, 0)
    if not (choices := rank_choices(model, sizer.cost)):
        return Ranks({}, math.inf)
    # A row for each layer. Its first column leaves it whole, and so does its padding.
    saved, lost = np.zeros((2, len(choices), 1 + max(map(len, choices.values()))))
    for row, (name, own) in enumerate(choices.items()):
        for column, choice in enumerate(own, start=1):
            curve = errors[name][choice.split.form]
            # A layer that has lost units has fewer singular values, and none is larger than it was.
            saved[row, column], lost[row, column] = (
                choice.saved,
                curve[choice.split.rank] - curve[choice.full_rank],
            )
    rows, columns = np.arange(len(choices)), cheapest(saved, lost, needed)
    splits = {name: own[at - 1].split for (name, own), at in zip(choices.items(), columns, strict=True) if at}
    return Ranks(splits, lost[rows, columns].sum() if saved[rows, columns].sum() >= needed else math.inf)


def cheapest(saved: np.ndarray, lost: np.ndarray, needed: int) -> np.ndarray:
    """A column for each row, so that they save what is `needed`, and lose little.

    At a price for the size, each row takes its best bargain. The lowest price that saves enough often saves
    too much, since a layer's first step is a large one. The rest is then spent where it gains most.
    """
    rows, (low, high) = np.arange(len(saved)), _PRICES
    for _ in range(_HALVINGS):
        price = math.sqrt(low * high)
        is_enough = saved[rows, (lost - price * saved).argmin(axis=1)].sum() >= needed
        low, high = (low, price) if is_enough else (price, high)
    columns = (lost - high * saved).argmin(axis=1)
    while True:
        spent, gained = (each[rows, columns, None] - each for each in (saved, lost))
        fits = (spent > 0) & (spent <= saved[rows, columns].sum() - needed) & (gained >= 0)
        if not fits.any():
            return columns
        row, column = np.unravel_index(np.where(fits, gained / spent.clip(1), -1).argmax(), fits.shape)
        columns[row] = column


def units_beside_factors(
    model: nn.Module,
    groups: list[Group],
    order: Tensor,
    of_units: Mapping[int, Tensor],
    of_ranks: RankErrors,
    sizer: Sizer,
    share: float,
) -> int:
    """How many units of `order` to remove, so that their error and that of the ranks are least together."""

    @cache
    def error(count: int) -> float:
        units = first(order, count, groups)
        with cut_for_now(model, groups, units):
            return error_of(units, of_units) + allocate_ranks(model, of_ranks, sizer, share).error

    best = high = most = sizer.fewest_to_remove(model, groups, order, share)
    low = 0
    for _ in range(_ZOOMS):
        # In a tie, as when the units' errors are not known, the method does all that it can alone.
        best = min([best, *np.linspace(high, low, _STEPS + 1).round().astype(int).tolist()], key=error)
        step = math.ceil((high - low) / _STEPS)
        low, high = max(0, best - step), min(most, best + step)
    return best
