"""Accuracy against size."""

import itertools
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from .style import COLOURS, MARKERS, as_svg

_SIZE_NAMES = {"params": "parameters", "macs": "MACs", "units": "hidden units"}
_WIDEST_GAP = 0.25  # Below the best accuracy. One collapsed model must not flatten all the others.


def accuracy_against_size(board: pd.DataFrame, labels: Sequence[str], measure: str) -> str:
    """An SVG of the leaderboard: a line for each method, with one standard deviation over seeds."""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        legend = {}
        for label, colour, marker in zip(labels, itertools.cycle(COLOURS), itertools.cycle(MARKERS)):
            points = board[board["method"] == label].sort_values("size")
            if len(points):
                masked = points["kind"].iloc[0] == "mask"
                style: dict[str, Any] = {
                    "color": colour,
                    "marker": marker,
                    "linestyle": "--" if masked else "-",
                }
                spread = points["test_accuracy_std"].fillna(0)
                line = axes.errorbar(
                    points["size"], points["test_accuracy"], spread, markersize=5, elinewidth=0.8, **style
                )
                legend[f"{label} (mask)" if masked else label] = line[0]
        for dense in board[board["kind"] == "dense"].itertuples():
            legend["dense"] = axes.axhline(dense.test_accuracy, color="black", linestyle=":", linewidth=1.2)
        _dress(axes, board, measure)
        figure.legend(legend.values(), legend.keys(), loc="outside right upper", handlelength=3)

    return as_svg(draw, 8.5, 4.8)


def _dress(axes: Axes, board: pd.DataFrame, measure: str) -> None:
    axes.set(
        xscale="log", xlabel=f"Share of the dense model's {_SIZE_NAMES[measure]}", ylabel="Test accuracy"
    )
    axes.set_xlim(board["size"].min() / 1.3, max(1.05, board["size"].max() * 1.05))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{share:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    best = board["test_accuracy"].max()
    if board["test_accuracy"].min() < best - _WIDEST_GAP:
        axes.set_ylim(best - _WIDEST_GAP, best + 0.02)
    axes.grid(alpha=0.25)
