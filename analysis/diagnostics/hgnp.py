"""HGNP's and Taylor pruning's diagnostics."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..plots.widths import MOST_NAMED_LAYERS


def _curvature(figure: Figure, data: dict[str, Any]) -> None:
    upper, lower = figure.subplots(2, sharex=True)
    epochs = np.arange(1, len(data["size"]) + 1)
    upper.plot(epochs, data["spectral_radius"], ".-")
    upper.set(title="Spectral radius, by K-FAC's vector, and size", ylabel="vᵀHv")
    lower.plot(epochs, data["size"], ".-")
    lower.set(xlabel="Epoch, fine-tuning included", ylabel="Size", ylim=(0, 1.05))
    lower.xaxis.set_major_locator(MaxNLocator(integer=True))


def _widths(figure: Figure, data: dict[str, Any]) -> None:
    axes, places = figure.subplots(), np.arange(1, len(data["layers"]) + 1)
    axes.bar(places, data["dense"], color="lightgrey", label="dense")
    axes.bar(places, data["left"], label="left")
    if len(places) <= MOST_NAMED_LAYERS:
        axes.set_xticks(places, data["layers"], rotation=30, ha="right")
    axes.set(title="Units in each layer")
    figure.legend(loc="outside right upper")


DRAWERS = {"curvature": _curvature, "widths": _widths}
