"""The leaderboard as fronts and curves. Masked and structured models are never set against each other."""

import itertools
from typing import Any

import pandas as pd

from .contests import Line
from .curves import Curve, crossings, hypervolume, on_front, shared_range

COSTS = {"params": "Parameters", "macs": "MACs", "latency_ms": "Latency"}


def pareto_fronts(board: pd.DataFrame) -> list[Line]:
    """The lines on any front of their kind, with the costs in `fronts`. Validation accuracy decides."""
    found = []
    for _, lines in _by_kind(board):
        fronts: dict[int, list[str]] = {}
        for cost in COSTS:
            known = lines.dropna(subset=cost)
            for trial in known["trial"][on_front(known[cost], known["val_accuracy"])]:
                fronts.setdefault(trial, []).append(cost)
        largest_first = lines.sort_values("size", ascending=False).to_dict("records")
        found += [
            line | {"fronts": fronts[line["trial"]]} for line in largest_first if line["trial"] in fronts
        ]
    return found


def curve_summaries(board: pd.DataFrame) -> list[dict[str, Any]]:
    """For each method, in test accuracy: a hypervolume for each cost, and the area over the shared sizes."""
    dense, found = board[board["kind"] == "dense"], []
    for kind, lines in _by_kind(board):
        curves = _curves(lines)
        shared = shared_range(curves.values())
        for method, own in lines.groupby("method", sort=False):
            area = curves[method].area(*shared) if shared and method in curves else None
            summary = {"method": method, "kind": kind, "area": area, "range": shared}
            for cost in COSTS:
                shares = (own[cost].astype(float) / dense[cost].astype(float).mean()).dropna()
                summary[cost] = (
                    hypervolume(shares, own["test_accuracy"][shares.index]) if len(shares) else None
                )
            found.append(summary)
    return sorted(found, key=lambda each: (each["kind"], each["area"] or 0), reverse=True)


def curve_crossings(board: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {"kind": kind, "size": size, "below": one if leads else other, "above": other if leads else one}
        for kind, lines in _by_kind(board)
        for (one, first), (other, second) in itertools.combinations(_curves(lines).items(), 2)
        for size, leads in crossings(first, second)
    ]


def _by_kind(board: pd.DataFrame) -> Any:
    return board[board["kind"] != "dense"].groupby("kind", sort=False)


def _curves(lines: pd.DataFrame) -> dict[str, Curve]:
    return {
        method: Curve.through(own["size"], own["test_accuracy"])
        for method, own in lines.groupby("method", sort=False)
        if own["size"].nunique() > 1
    }
