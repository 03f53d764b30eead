"""Finding the rows that total others by their arithmetic, since their labels may be in any language."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

_ROUNDING = 1e-3  # A sum may be off by this share, since the cells may be shown rounded.
_LARGEST_GROUP = 4096  # A subtotal is found if it totals no more rows than this.
_BLOCK_CELLS = 1 << 20  # In a very wide table, the groups must be smaller.
_LONGEST_FOOTER = 8
_FEWEST_ADDENDS = 8  # Fewer may add up by chance. The first of a series of subtotals needs half as many.
_FEWEST_UNITS = 12  # Smaller sums recur in any table whose columns go 1, 2, 3, 1, 2, 3.
_MOST_OUTSIZED = 1000
_SAMPLE = 4096
_MOST_LEVELS = 4  # Such as weeks, months, years and the total.
_ENOUGH_DIGITS = 4
_WALKS = [*product((0, 1), (1, -1))]


def rows_of_sums(columns: Sequence[np.ndarray]) -> list[int]:
    """The rows that hold the subtotals below or above each group of rows, or the total of all."""
    rows = np.arange(len(columns[0]))
    totals = np.array([*map(np.nansum, columns)])
    if found := _grand_total(columns, totals) or _exact_sums(columns, totals):
        return sorted(found)
    # A grand total may stand before the first group.
    if found := next(filter(None, (_subtotals(columns, rows[::way][skip:]) for skip, way in _WALKS)), []):
        rows = np.delete(rows, found)
        totals -= np.nansum(_block(columns, np.array(found)), axis=0)
        found += rows[_grand_total([each[rows] for each in columns], totals)].tolist()
    return sorted(found)


def _grand_total(columns: Sequence[np.ndarray], totals: np.ndarray) -> list[int]:
    """The row that totals all others, with any rows at the ends that it passes over, such as their means."""
    sizes = (np.fmax(np.abs(each), 0) for each in columns)
    largest, addends = np.transpose([(each.argmax(), np.count_nonzero(each)) for each in sizes])
    count = len(columns[0])
    peaks = np.array([each[row] for each, row in zip(columns, largest, strict=True)])
    halves = {*largest[np.isclose(peaks, totals - peaks, rtol=_ROUNDING, atol=0) & (addends > 1)].tolist()}
    for head, tail in sorted(product(range(2), range(_LONGEST_FOOTER)), key=sum):
        ends = [*range(head), *range(max(head, count - tail), count)]
        for suspect in sorted({*largest.tolist()} & {*ends} if ends else halves):
            block = _block(columns, np.array(rows := [suspect, *(row for row in ends if row != suspect)]))
            agrees = _agreement(
                block[:1], totals - np.nansum(block, axis=0), 1 / 3 if len(rows) == 1 else 2 / 3
            )
            if (agrees * (addends - len(rows)) * (largest == suspect)).sum() >= _FEWEST_ADDENDS:
                return rows
    return []


def _exact_sums(columns: Sequence[np.ndarray], totals: np.ndarray) -> list[int]:
    """Rows that together hold the others' sum, once for each level of totals, too exactly for chance.

    One column is enough for that, and the rows may lie in any order. Each column loses the digits
    that the luckiest of ten times as many would share by chance.
    """
    step, luck = 1 + len(columns[0]) // _SAMPLE, np.log10(10 * len(columns))
    usual = np.sqrt([step * np.nansum(np.square(each[::step])) for each in columns])
    for rows, leader, gap in _suspects(columns):
        own = np.nansum(_block(columns, rows), axis=0)
        spreads = np.maximum(usual, np.abs(own) / len(rows))  # By about so much, a chance sum would be off.
        for levels in range(1, min(len(rows), _MOST_LEVELS) + 1):
            errors, digits = np.abs(own - levels * (totals - own)), np.zeros(len(columns))
            for n in np.flatnonzero((10 * errors < spreads) & (own != 0)).tolist():
                digits[n] = np.log10(spreads[n] / max(errors[n], _unit_of(columns[n]), spreads[n] / 1e12))
            digits[leader] += min(digits[leader], np.log10(gap))
            if (digits - luck).clip(0).sum() >= _ENOUGH_DIGITS:
                return rows.tolist()
    return []


def _suspects(columns: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, int, float]]:
    """The rows that outsize and total the others in a column, that column, and the gap. Then each end row."""
    count = len(columns[0])
    for place, column in enumerate(columns):
        sizes = np.fmax(np.abs(column), 0)
        if not 0 < sizes.sum() < 2 * _MOST_OUTSIZED * sizes.max():
            continue
        rows = np.argsort(-sizes)[: np.clip(np.count_nonzero(sizes) - _FEWEST_ADDENDS + 1, 0, _MOST_OUTSIZED)]
        gaps = sizes[rows[:-1]] / sizes[rows[1:]]
        heads = sizes[rows[:-1]].cumsum()
        levels = heads / (sizes.sum() - heads)
        fits = (gaps > 1.5) & np.isclose(levels, levels.round().clip(1, _MOST_LEVELS), rtol=_ROUNDING, atol=0)
        yield from ((rows[: n + 1], place, gaps[n]) for n in np.flatnonzero(fits)[::-1] if 3 * n < count)
    yield from ((np.array([row]), 0, 1) for row in (count - 1, 0) if count > _FEWEST_ADDENDS)


def _unit_of(column: np.ndarray) -> float:
    """The step in which a column's numbers go, such as 0.01 or 500."""
    millionths = np.nan_to_num(column[:: 1 + len(column) // _SAMPLE] * 1e6).clip(-1e18, 1e18).round()
    return float(np.gcd.reduce(millionths.astype(np.int64))) / 1e6


def _subtotals(columns: Sequence[np.ndarray], rows: np.ndarray) -> list[int]:
    """The rows that each total those since the last one, if such rows recur or come at the end."""
    found: list[int] = []
    count, total = 64, len(rows)
    while len(rows) > 1 and count <= np.clip(_BLOCK_CELLS // len(columns), 64, _LARGEST_GROUP):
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
    are_telling = found and any(
        np.nansum(np.abs(each[found])) > _FEWEST_UNITS * len(found) * _unit_of(each) for each in columns
    )
    return found if are_telling and (recur or len(rows) <= 3) else []


def _block(columns: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    return np.column_stack([column[rows] for column in columns])


def _agreement(values: np.ndarray, sums: np.ndarray, share: float) -> np.ndarray:
    """The cells that equal their sums, in rows where `share` of the numbers do. Others may be means."""
    counts = ~np.isnan(values) & ((values != 0) | (sums != 0))
    agrees = counts & np.isclose(values, sums, rtol=_ROUNDING, atol=0)
    return agrees & (agrees.sum(axis=1) >= share * counts.sum(axis=1))[:, None]
