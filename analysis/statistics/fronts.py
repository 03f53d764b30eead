"""The leaderboard as fronts and curves. Masked and structured models are never set against each other.

A curve is straight between its points, over the logarithm of the cost. Its scores are merits, of which a
higher one is always better: see `Metric.merit`.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from search_spaces.sections.metrics import Metric

from ..study_data import StudyData
from .contests import Line

COSTS = {"params": "Parameters", "macs": "MACs", "latency_ms": "Latency"}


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


def pareto_fronts(study: StudyData) -> list[Line]:
    """The lines on any front of their kind, with the costs in `fronts`. Validation data decides."""
    found = []
    for _, lines in _by_kind(study.leaderboard):
        fronts: dict[int, list[str]] = {}
        for cost in COSTS:
            known = lines.dropna(subset=cost)
            for trial in known["trial"][on_front(known[cost], study.metric.merit(known["val_score"]))]:
                fronts.setdefault(trial, []).append(cost)
        largest_first = lines.sort_values("size", ascending=False).to_dict("records")
        found += [
            line | {"fronts": fronts[line["trial"]]} for line in largest_first if line["trial"] in fronts
        ]
    return found


def curve_summaries(study: StudyData) -> list[dict[str, Any]]:
    """For each method, on test data: a hypervolume for each cost, and the area over the shared sizes."""
    board, found = study.leaderboard, []
    dense = board[board["kind"] == "dense"]
    for kind, lines in _by_kind(study.leaderboard):
        curves, scores = _curves(lines, study.metric), study.as_shares(lines["test_score"])
        shared = shared_range(curves.values())
        for method, own in lines.groupby("method", sort=False):
            area = study.metric.merit(curves[method].area(*shared)) if shared and method in curves else None
            summary = {"method": method, "kind": kind, "area": area, "range": shared}
            for cost in COSTS:
                shares = (own[cost].astype(float) / dense[cost].astype(float).mean()).dropna()
                summary[cost] = hypervolume(shares, scores[shares.index]) if len(shares) else None
            found.append(summary)

    def standing(summary: dict[str, Any]) -> tuple[str, float]:
        return summary["kind"], -math.inf if summary["area"] is None else study.metric.merit(summary["area"])

    return sorted(found, key=standing, reverse=True)


def curve_crossings(study: StudyData) -> list[dict[str, Any]]:
    return [
        {"kind": kind, "size": size, "below": one if leads else other, "above": other if leads else one}
        for kind, lines in _by_kind(study.leaderboard)
        for (one, first), (other, second) in itertools.combinations(_curves(lines, study.metric).items(), 2)
        for size, leads in crossings(first, second)
    ]


def _by_kind(board: pd.DataFrame) -> Any:
    return board[board["kind"] != "dense"].groupby("kind", sort=False)


def _curves(lines: pd.DataFrame, metric: Metric) -> dict[str, Curve]:
    """The curve of each method that has several sizes, signed so that more is better."""
    return {
        method: Curve.through(own["size"], metric.merit(own["test_score"]))
        for method, own in lines.groupby("method", sort=False)
        if own["size"].nunique() > 1
    }
