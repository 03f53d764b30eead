"""Telling a column of whole numbers that only numbers or names the rows from one that measures them."""

import re

import numpy as np
from pyarrow import compute

from trainables.data.sources.table.samples import Samples

# These match a column's name in lower case, with a space between its words.
_ID = re.compile(r"^(id|uid|uuid|guid)\b|\b(id|uid|uuid|guid|key)$")
_COUNTER = re.compile(r"(\b(idx|no|nr|code|row|serial)|id|number|nummer|#|№|^index)$")
_ORDINARY = ("aid", "bid", "acid", "covid", "fluid", "grid", "lipid", "liquid", "mid", "solid")
_TIME = re.compile(r"\b(date|epoch|day)|time|stamp|year|day\b|zeit|datum|jahr")
_UNIX_SECONDS = (3e8, 4e9)
_MANY_NAMES = 64


def is_identifier(name: str, samples: Samples) -> bool:
    """Whether the column is named as an identifier is, or its numbers are all different by design."""
    values = samples.numbers[name].values[samples.rows]
    first = values[:1000][~np.isnan(values[:1000])]
    if not len(first) or (first % 1).any():
        return False
    words = " ".join(re.findall(r"[^\W\d_]+|[#№]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    is_the_only_input = len(samples.table.columns) - len(samples.reserved) == 1
    may_count = not (is_the_only_input or _TIME.search(words) or _are_unix_times(first))
    if may_count and _counts_through_sorted_classes(values, samples):
        return True
    if _ID.search(words):
        known = values[~np.isnan(values)]
        if len(np.unique(known)) > min(_MANY_NAMES, 0.9 * len(known)):
            return True
    if 2 * len(np.unique(first)) < len(first):
        return False
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    steps = np.diff(values[order])
    if _COUNTER.search(words) and not words.endswith(_ORDINARY) and (steps > 0).sum() + 1 > 0.9 * len(order):
        return True
    return bool(may_count and steps.any() and _lack_ties(steps, samples.rows[order], samples))


def _are_unix_times(values: np.ndarray) -> bool:
    is_in_range = any(_UNIX_SECONDS[0] < values.min() / 1000**n < _UNIX_SECONDS[1] for n in range(4))
    return is_in_range and bool((np.diff(np.unique(values)) > 1).any())


def _counts_through_sorted_classes(values: np.ndarray, samples: Samples) -> bool:
    """Whether the table is sorted by class, and these numbers rise all through it or count within each."""
    if not samples.is_sorted_by_class:
        return False
    steps = np.diff(values)
    rises = (steps > 0).mean() > 0.8 and (steps >= 0).all()
    return bool(rises or (steps[samples.targets[1:] == samples.targets[:-1]] == 1).all())


def _lack_ties(steps: np.ndarray, rows: np.ndarray, samples: Samples) -> bool:
    """Whether hardly any numbers are equal, though measurements this close together would often be.

    `steps` lead from each number to the next larger, in these `rows`. The copies of a whole row do not count.
    """
    tied, gaps = np.flatnonzero(steps == 0), steps[steps > 0]
    allowed = (len(gaps) + 1) / (20 * np.median(gaps)) - 1
    differ = np.zeros(len(tied), bool)
    for cells in samples.table.columns.values():
        if differ.sum() <= allowed:
            pairs = cells.take(rows[tied]), cells.take(rows[tied + 1])
            differ |= np.asarray(compute.not_equal(*pairs).fill_null(False))
    return bool(differ.sum() <= allowed)
