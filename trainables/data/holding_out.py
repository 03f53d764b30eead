"""Cutting one split off another, so that samples which belong together stay together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from search_spaces.errors import InputError, counted
from trainables.data.dataset import subset

_MIXED = 0.1  # If more samples than this differ in class from their group's first, groups have no class.


@dataclass(frozen=True)
class Ties:
    """What a split must respect of its samples."""

    groups: np.ndarray | None = None  # Samples with the same value stay together, unless that is "".
    times: np.ndarray | None = None  # The latest samples are held out, and not random ones.
    by_inputs_alone: bool = False  # Whether the groups are only those of equal inputs.

    def of_rows(self, rows: np.ndarray) -> "Ties":
        groups, times = (None if each is None else each[rows] for each in (self.groups, self.times))
        return replace(self, groups=groups, times=times)

    def joined_by(self, keys: np.ndarray) -> "Ties":
        """These ties, and those between samples with equal `keys`. Its groups are numbers."""
        if self.groups is None:
            return replace(self, groups=keys, by_inputs_alone=True)
        from scipy.sparse import coo_array, csgraph

        rows = np.arange(len(keys))
        firsts = [first_alike(keys), np.where(self.groups == "", rows, first_alike(self.groups))]
        links = coo_array((np.ones(2 * len(rows)), (np.tile(rows, 2), np.hstack(firsts))), (len(rows),) * 2)
        return replace(self, groups=csgraph.connected_components(links, directed=False)[1])


NO_TIES = Ties()


def hold_out(
    data: tuple[Any, ...],
    fraction: float,
    seed: int,
    key: str,
    classes: Sequence[str],
    pool_rare: bool = False,
    ties: Ties = NO_TIES,
) -> tuple[Any, Any]:
    """Split `data` into a rest and the same share of every class, or without `classes` of all samples.

    `data` begins with the inputs and the targets. With `pool_rare`, the classes that are too small for
    that count as one. With times in `ties`, the latest samples are held out, whatever their classes.
    """
    labels = data[1] if classes and ties.times is None else np.zeros(len(data[1]), dtype=int)
    for label, count in zip(*np.unique(labels, return_counts=True), strict=True):
        if not 0 < round(count * fraction) < count and not (pool_rare and len(labels) > 1):
            of_class = classes[label] if classes and ties.times is None else None
            raise InputError(_too_few(key, fraction, count, of_class))
    firsts = np.arange(len(labels)) if ties.groups is None else first_alike(ties.groups)
    if ties.times is None:
        held = _drawn(labels, firsts, fraction, seed, pool_rare)
    else:
        held = _latest(ties.times, firsts, fraction)
    if held.all() or not held.any():
        raise InputError(_why_inseparable(ties))
    return tuple(subset(each, ~held) for each in data), tuple(subset(each, held) for each in data)


def first_alike(values: np.ndarray) -> np.ndarray:
    """For each row, the first row that has its value."""
    _, firsts, places = np.unique(values, return_index=True, return_inverse=True)
    return firsts[places]


def _drawn(labels: np.ndarray, firsts: np.ndarray, fraction: float, seed: int, pool_rare: bool) -> np.ndarray:
    """Draw groups at random from each class. A group's first row stands for it, and has its size."""
    sizes = np.bincount(firsts, minlength=len(firsts))
    strata = labels if (labels[firsts] != labels).mean() <= _MIXED else np.zeros_like(labels)
    # Not scikit-learn's splitter: stored studies need this split to stay the same in every version.
    shuffled = np.random.RandomState(seed).permutation(len(labels))
    shuffled = shuffled[sizes[shuffled] > 0]
    held, rare = np.zeros(len(labels), dtype=bool), np.zeros(len(labels), dtype=bool)

    def hold(groups: np.ndarray, from_both_sides: bool) -> None:
        count = round(sizes[groups].sum() * fraction)
        groups = groups[(sizes[groups] > count).argsort(kind="stable")]  # A huge group is the last resort.
        taken = np.abs(np.append(0, sizes[groups].cumsum()) - count).argmin()
        held[groups[: min(max(taken, 1), len(groups) - 1) if from_both_sides else taken]] = True

    by_stratum = shuffled[strata[shuffled].argsort(kind="stable")]
    for groups in np.split(by_stratum, np.flatnonzero(np.diff(strata[by_stratum])) + 1):
        if len(groups) > 1 and 0 < round((total := sizes[groups].sum()) * fraction) < total:
            hold(groups, from_both_sides=True)
        else:
            rare[groups] = True
    if pool_rare:
        hold(shuffled[rare[shuffled]], from_both_sides=not held.any())
    return held[firsts]


def _latest(times: np.ndarray, firsts: np.ndarray, fraction: float) -> np.ndarray:
    """The samples from the moment on that leaves `fraction` most nearly. A group counts from its start."""
    starts = np.full(len(times), np.inf)
    np.minimum.at(starts, firsts, times)
    moments, counts = np.unique(starts := starts[firsts], return_counts=True)
    shares = 1 - counts.cumsum()[:-1] / len(times)
    return starts > moments[np.abs(shares - fraction).argmin() if len(shares) else 0]


def _why_inseparable(ties: Ties) -> str:
    has_groups = ties.groups is not None and not ties.by_inputs_alone
    if ties.times is not None and (not has_groups or ties.times.min() == ties.times.max()):
        return (
            "data.order_by: it has too few different times, since training, validation and the test need one "
            "each. Name a finer column, or drop this key."
        )
    if has_groups and ties.times is not None:
        return (
            "data: too few of the groups begin later than the others, so whole groups cannot be held out by "
            "time. To test on new groups, drop data.order_by. To test on their later rows, drop data.group."
        )
    if has_groups:
        return (
            "data.group: it has too few groups, since training, validation and the test need one each. "
            "Name a finer column, or drop this key."
        )
    return (
        "data: its samples are too few or too much alike to be split, since those with equal inputs stay "
        "together. Add samples. If equal inputs are natural in your data, set data.allow_overlap: true."
    )


def _too_few(key: str, fraction: float, samples: int, of_class: str | None) -> str:
    few = f"{'the data' if of_class is None else f'class {of_class}'} ({counted(samples, 'sample')})"
    numeric = of_class is not None and of_class.lstrip("-").isdigit()
    hint = " If the target is a quantity, set `task: regression`." * numeric
    if key == "data":
        return (
            f"data: {few} is too small to split. Add samples{', or remove the class' * bool(of_class)}.{hint}"
        )
    return (
        f"{key}: {fraction} leaves {few} with none on one side of the split. "
        f"Move the fraction toward 0.5, or add samples.{hint}"
    )
