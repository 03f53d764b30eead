"""Spectral pruning's diagnostics."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..plots.widths import MOST_NAMED_LAYERS


def _spectral_eigenvalues(figure: Figure, data: dict[str, Any]) -> None:
    axes, layers = figure.subplots(), data["layers"]
    if len(layers) > MOST_NAMED_LAYERS:
        layers = {"all layers": np.concatenate(list(layers.values()))}
    bins = np.histogram_bin_edges(np.concatenate(list(layers.values())), 40)
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(layers)))
    for (name, values), shade in zip(layers.items(), shades, strict=True):
        axes.stairs(*np.histogram(values, bins), color=shade, label=name)
    axes.axvline(data["cut"], color="black", linestyle="--", label="cut")
    axes.set(title="Eigenvalues before the cut", xlabel="|λ|", ylabel="Units")
    axes.legend()


DRAWERS = {"spectral_eigenvalues": _spectral_eigenvalues}
