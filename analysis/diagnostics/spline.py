"""Spline pruning's diagnostics."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..plots.style import COLOURS


def _partition_distances(figure: Figure, data: dict[str, Any]) -> None:
    axes, edge = figure.subplots(), len(data["matrix"]) + 0.5
    figure.colorbar(axes.imshow(data["matrix"], vmin=0, extent=(0.5, edge, edge, 0.5), interpolation="none"))
    ticket = "never settles" if data["ticket"] is None else f"settles at epoch {data['ticket']}"
    axes.set(title=f"Partition distance: {ticket}", xlabel="Epoch", ylabel="Epoch")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def _partition(figure: Figure, data: dict[str, Any]) -> None:
    figure.suptitle(
        "Subdivision lines (blue: layer 1, green: layer 2)\nand the decision boundary (red)", size=10
    )
    for axes, (title, panel) in zip(
        figure.subplots(1, len(data["panels"])), data["panels"].items(), strict=True
    ):
        for lines, colour in zip(panel["layers"], (COLOURS[0], COLOURS[2]), strict=False):
            axes.add_collection(
                LineCollection(lines, colors=colour, linewidths=0.9 if len(lines) < 40 else 0.25)
            )
        axes.add_collection(LineCollection(panel["boundary"], colors="#CC3311", linewidths=2, zorder=3))
        x, y = np.reshape(data["points"], (-1, 2)).T
        if len(x) > 3:
            axes.scatter(x, y, 4, np.where(np.array(data["labels"]) % 2, "black", "silver"))
        else:
            for place, label in zip(data["points"], data["labels"], strict=True):
                axes.text(
                    *place, str(label), ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"}
                )
        axes.set(title=title, xlim=data["extent"], ylim=data["extent"], xticks=[], yticks=[], aspect=1)
        axes.spines[:].set_visible(True)


DRAWERS = {"partition_distances": _partition_distances, "partition": _partition}
