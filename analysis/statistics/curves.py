"""A score against cost. A curve is straight between its points, over the logarithm of the cost.

Here a higher score is always better: see `Metric.merit`.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


def on_front(costs: ArrayLike, scores: ArrayLike) -> np.ndarray:
    """True for each point that no other beats in one of the two while matching it in the other."""
    cost, score = np.asarray(costs, float), np.asarray(scores, float)
    as_good = (cost[:, None] <= cost) & (score[:, None] >= score)  # Whether point i is as good as point j.
    return np.count_nonzero(as_good & ~as_good.T, axis=0) == 0


def hypervolume(shares: ArrayLike, scores: ArrayLike) -> float:
    """The area that the points dominate, up to the dense model's cost (1) and down to a score of 0."""
    order = np.argsort(shares)
    edges = np.minimum(np.append(np.asarray(shares, float)[order], 1), 1)
    return float(np.diff(edges) @ np.maximum.accumulate(np.asarray(scores, float)[order]))


@dataclass(frozen=True)
class Curve:
    """One method's scores at its costs."""

    costs: np.ndarray  # They are in ascending order.
    scores: np.ndarray

    @classmethod
    def through(cls, costs: ArrayLike, scores: ArrayLike) -> "Curve":
        distinct, group = np.unique(np.asarray(costs, float), return_inverse=True)
        return cls(distinct, np.bincount(group, np.asarray(scores, float)) / np.bincount(group))

    def at(self, costs: np.ndarray) -> np.ndarray:
        return np.interp(np.log(costs), np.log(self.costs), self.scores)

    def area(self, low: float, high: float) -> float:
        """The area under the curve, divided by the range's width so that it is a mean score."""
        knots = _knots([self], low, high)
        return float(np.trapezoid(self.at(knots), np.log(knots)) / np.log(high / low))


def shared_range(curves: Iterable[Curve]) -> tuple[float, float] | None:
    ends = np.array([(curve.costs[0], curve.costs[-1]) for curve in curves]).reshape(-1, 2)
    if not len(ends) or (low := ends[:, 0].max()) >= (high := ends[:, 1].min()):
        return None
    return float(low), float(high)


def crossings(first: Curve, second: Curve) -> list[tuple[float, bool]]:
    """Each cost at which the lead changes, and whether `first` leads below it."""
    if not (shared := shared_range([first, second])):
        return []
    knots = _knots([first, second], *shared)
    gaps, places, found = first.at(knots) - second.at(knots), np.log(knots), []
    gaps[abs(gaps) <= 1e-12 * abs(first.scores).max()] = 0  # So small a gap is rounding error.
    for left, right in itertools.pairwise(np.flatnonzero(gaps)):
        if gaps[left] * gaps[right] < 0:
            way = gaps[left] / (gaps[left] - gaps[left + 1])
            place = places[left] + way * (places[left + 1] - places[left])
            found.append((float(np.exp(place)), bool(gaps[left] > 0)))
    return found


def _knots(curves: list[Curve], low: float, high: float) -> np.ndarray:
    return np.unique(np.clip(np.concatenate([curve.costs for curve in curves]), low, high))
