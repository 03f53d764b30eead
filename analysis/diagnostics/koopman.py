"""Koopman pruning's diagnostics."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle


def _koopman_spectrum(figure: Figure, data: dict[str, Any]) -> None:
    axes, (real, imaginary) = figure.subplots(), np.array(data["eigenvalues"]).T
    axes.add_patch(Circle((0, 0), 1, fill=False, color="lightgrey"))
    dots = axes.scatter(real, imaginary, 10, np.log10(np.maximum(data["norms"], 1e-12)))
    axes.scatter(real[data["used"]], imaginary[data["used"]], 90, facecolors="none", edgecolors="black")
    figure.colorbar(dots, label="log10 of the mode's norm")
    axes.set(
        title="Koopman eigenvalues; the ring marks the mode used", xlabel="Re λ", ylabel="Im λ", aspect=1
    )


def _mask_overlap(figure: Figure, data: dict[str, Any]) -> None:
    axes = figure.subplots()
    axes.plot(data["epochs"], data["magnitude"], "o-", color="black", label="magnitude")
    axes.plot(data["epochs"], data["koopman"], "s--", label="Koopman magnitude")
    axes.set(title="Overlap with other masks", xlabel="Epoch of the other mask", xticks=data["epochs"])
    axes.legend()


DRAWERS = {"koopman_spectrum": _koopman_spectrum, "mask_overlap": _mask_overlap}
