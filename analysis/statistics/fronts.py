"""The leaderboard as fronts and curves. Masked and structured models are never set against each other."""

import itertools
import math
from typing import Any

import pandas as pd

from search_spaces.sections.metrics import Metric

from ..study_data import StudyData
from .contests import Line
from .curves import Curve, crossings, hypervolume, on_front, shared_range

COSTS = {"params": "Parameters", "macs": "MACs", "latency_ms": "Latency"}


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
