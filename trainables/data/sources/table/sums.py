"""Finding the rows that total others by their arithmetic, since their labels may be in any language."""

from collections.abc import Sequence
from itertools import product

import numpy as np

_ROUNDING = 1e-3  # A sum may be off by this share, since the cells may be shown rounded.
_LARGEST_GROUP = 4096  # A subtotal is found if it totals no more rows than this.
_LONGEST_FOOTER = 8
_FEWEST_ADDENDS = 8  # Fewer may add up by chance. The first of a series of subtotals needs half as many.


def rows_of_sums(columns: Sequence[np.ndarray]) -> list[int]:
    """The rows that hold the subtotals below or above each group of rows, or the total of all."""
    rows = np.arange(len(columns[0]))
    if found := _grand_total(columns):
        return sorted(found)
    if found := _subtotals(columns, rows) or _subtotals(columns, rows[::-1]):
        rows = np.delete(rows, found)
        found += rows[_grand_total([each[rows] for each in columns])].tolist()
    return sorted(found)


def _grand_total(columns: Sequence[np.ndarray]) -> list[int]:
    """The row that totals all others, with any rows at the ends that it passes over, such as their means."""
    sizes = (np.fmax(np.abs(each), 0) for each in columns)
    largest, addends = np.transpose([(each.argmax(), np.count_nonzero(each)) for each in sizes])
    totals, count = np.array([*map(np.nansum, columns)]), len(columns[0])
    for head, tail in sorted(product(range(2), range(_LONGEST_FOOTER)), key=sum):
        ends = [*range(head), *range(max(head, count - tail), count)]
        for suspect in sorted({*largest.tolist()} & {*ends} if ends else {*largest.tolist()}):
            block = _block(columns, np.array(rows := [suspect, *(row for row in ends if row != suspect)]))
            agrees = _agreement(
                block[:1], totals - np.nansum(block, axis=0), 1 / 3 if len(rows) == 1 else 2 / 3
            )
            if (agrees * (addends - len(rows)) * (largest == suspect)).sum() >= _FEWEST_ADDENDS:
                return rows
    return []


def _subtotals(columns: Sequence[np.ndarray], rows: np.ndarray) -> list[int]:
    """The rows that each total those since the last one, if such rows recur or come at the end."""
    found: list[int] = []
    count, total = 64, len(rows)
    while len(rows) > 1 and count <= _LARGEST_GROUP:
        block = _block(columns, rows[:count])
        above, values = np.nan_to_num(block[:-1]), block[1:]
        agrees = _agreement(values, above.cumsum(axis=0), share=1 if found else 1 / 3)
        addends = (above != 0).cumsum(axis=0) * (np.abs(values) >= np.maximum.accumulate(np.abs(above)))
        if not (is_sum := (agrees * addends).sum(axis=1) >= (2 if found else _FEWEST_ADDENDS / 2)).any():
            count *= 8
            continue
        if not found:  # The first subtotal shows which columns are summed.
            columns = [each for each, is_summed in zip(columns, agrees[is_sum][0], strict=True) if is_summed]
        found.append(int(rows[end := is_sum.argmax() + 1]))
        rows, count = rows[end + 1 :], 64
    covered = total - len(rows)  # Small whole numbers add up by chance, but only for a few short groups.
    recur = len(found) > 2 and covered >= min(total / 2, _FEWEST_ADDENDS * len(found))
    return found if recur or len(rows) <= 3 else []


def _block(columns: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    return np.column_stack([column[rows] for column in columns])


def _agreement(values: np.ndarray, sums: np.ndarray, share: float) -> np.ndarray:
    """The cells that equal their sums, in rows where `share` of the numbers do. Others may be means."""
    counts = ~np.isnan(values) & ((values != 0) | (sums != 0))
    agrees = counts & np.isclose(values, sums, rtol=_ROUNDING, atol=0)
    return agrees & (agrees.sum(axis=1) >= share * counts.sum(axis=1))[:, None]
