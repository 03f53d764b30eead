"""Telling a column of whole numbers that only numbers or names the rows from one that measures them."""

import re

import numpy as np

from trainables.data.sources.table.samples import Samples

_NAMES = {"id", "uid", "uuid", "guid", "key"}
_COUNTERS = _NAMES | {"index", "idx", "no", "nr", "number", "nummer", "code", "row", "serial", "#", "№"}
_TIMES = re.compile(r"time|date|stamp|epoch|year|day|zeit|datum|jahr")
_UNIX_SECONDS = (3e8, 4e9)
_MANY_NAMES = 64


def is_identifier(name: str, samples: Samples) -> bool:
    """Whether the column is named as an identifier is, or its numbers are all different by design."""
    values, rows = samples.numbers[name].values[samples.rows], samples.rows
    words = re.findall(r"[^\W\d_]+|[#№]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]
    is_named, is_counter = bool({words[0], words[-1]} & _NAMES), words[-1] in _COUNTERS
    first = values[:1000][~np.isnan(values[:1000])]
    if not len(first) or (first % 1).any() or (2 * len(np.unique(first)) < len(first) and not is_named):
        return False
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    steps = np.diff(values[order])
    distinct = np.count_nonzero(steps) + 1
    if (is_named and distinct > _MANY_NAMES) or ((is_named or is_counter) and distinct > 0.9 * len(order)):
        return True
    # Measurements this close together would often be equal. Here only the copies of a whole row are.
    tied = np.flatnonzero(steps == 0)
    for cells in samples.table.columns.values():
        if not cells.take(rows[order[tied]]).equals(cells.take(rows[order[tied + 1]])):
            return False
    is_unix_time = any(_UNIX_SECONDS[0] < first.min() / 1000**n < _UNIX_SECONDS[1] for n in range(4))
    is_the_only_input = len(samples.table.columns) - len(samples.reserved) == 1
    if (
        distinct < 2
        or is_the_only_input
        or _TIMES.search(name.lower())
        or (is_unix_time and (steps > 1).any())
    ):
        return False
    return bool(distinct >= 20 * np.median(steps[steps > 0]))
