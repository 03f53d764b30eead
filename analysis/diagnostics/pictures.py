"""Draws what the methods return as data, with one function for each name in a trial's diagnostics."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from search_spaces.sections.metrics import ACCURACY, Metric

from ..plots.axes import heat_map, legend_below, spaced_labels
from ..plots.style import COLOURS, MOST_NAMED_LAYERS, Picture, short

Data = dict[str, Any]


def draw_diagnostics(diagnostics: Data, colour: str = "black") -> dict[str, str]:
    """Draws each diagnostic that has a picture, and returns the SVG texts by name."""
    return {name: picture.svg for name, picture in diagnostic_pictures(diagnostics, "", colour)}


def diagnostic_pictures(diagnostics: Data, prefix: str, colour: str) -> Iterator[tuple[str, Picture]]:
    for name, data in diagnostics.items():
        if name in _DRAWERS:
            draw = partial(_in_colour, _DRAWERS[name], data, colour)
            yield name, Picture(prefix + name, name.replace("_", " "), draw)


def _in_colour(drawer: Callable[[Figure, Data], None], data: Data, colour: str, figure: Figure) -> None:
    """Draws in the method's own colour, so that no picture borrows another method's."""
    with rc_context({"axes.prop_cycle": cycler(color=[colour])}):
        drawer(figure, data)


def _partition_distances(figure: Figure, data: Data) -> None:
    axes, edge = figure.subplots(), len(data["matrix"]) + 0.5
    figure.colorbar(axes.imshow(data["matrix"], vmin=0, extent=(0.5, edge, edge, 0.5), interpolation="none"))
    ticket = "never settles" if data["ticket"] is None else f"settles at epoch {data['ticket']}"
    axes.set(title=f"Partition distance: {ticket}", xlabel="Epoch", ylabel="Epoch")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def _partition(figure: Figure, data: Data) -> None:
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


def _curvature(figure: Figure, data: Data) -> None:
    upper, lower = figure.subplots(2, sharex=True)
    epochs = np.arange(1, len(data["size"]) + 1)
    upper.plot(epochs, data["spectral_radius"], ".-")
    upper.set(title="Spectral radius, by K-FAC's vector, and size", ylabel="vᵀHv")
    lower.plot(epochs, data["size"], ".-")
    lower.set(xlabel="Epoch, fine-tuning included", ylabel="Size", ylim=(0, 1.05))
    lower.xaxis.set_major_locator(MaxNLocator(integer=True))


def _widths(figure: Figure, data: Data) -> None:
    axes, places = figure.subplots(), np.arange(1, len(data["layers"]) + 1)
    dense = axes.bar(places, data["dense"], color="grey", alpha=0.35)
    left = axes.bar(places, data["left"])
    if len(places) <= MOST_NAMED_LAYERS:
        axes.set_xticks(places, map(short, data["layers"]), rotation=30, ha="right")
    axes.set(title="Units in each layer", xlabel="Layer", ylabel="Units")
    legend_below(figure, {("dense", ""): dense[0], ("left", ""): left[0]})


def _singular_values(figure: Figure, data: Data) -> None:
    axes, values = figure.subplots(), np.array(data["values"])
    axes.plot(np.arange(1, len(values) + 1), values.cumsum() / (values.sum() or 1), ".-")
    axes.axvline(data["rank"], color="black", linestyle="--", label="rank in use")
    axes.set(title="Singular values of A", xlabel="Rank", ylabel="Cumulative share", ylim=(0, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _edmd_survey(figure: Figure, data: Data) -> None:
    metric = Metric(**data["metric"]) if "metric" in data else ACCURACY
    axes, scores = figure.subplots(), np.array(data.get("score", data.get("accuracy")), float)
    heat_map(axes, scores, metric)
    places = range(len(data["sizes"]))
    axes.set_xticks(places, spaced_labels([*map(str, data["sizes"])], places))
    axes.set_yticks(range(len(data["ranks"])), data["ranks"])
    figure.suptitle(f"Validation {metric.heading} before fine-tuning", size=10)
    axes.set(xlabel="Dictionary size", ylabel="Rank")


def _spectral_eigenvalues(figure: Figure, data: Data) -> None:
    axes, layers = figure.subplots(), data["layers"]
    if len(layers) > MOST_NAMED_LAYERS:
        layers = {"all layers": np.concatenate(list(layers.values()))}
    shades = colormaps["viridis"](np.linspace(0.3, 0.9, len(layers)))
    axes.hist([*layers.values()], 30, stacked=True, histtype="stepfilled", color=[*shades], label=[*layers])
    axes.axvline(data["cut"], color="black", linestyle="--", label="cut")
    axes.set(title="Eigenvalues before the cut", xlabel="|λ|", ylabel="Units")
    lines, names = axes.get_legend_handles_labels()
    legend_below(figure, {(name, ""): line for name, line in zip(names, lines, strict=True)})


def _koopman_spectrum(figure: Figure, data: Data) -> None:
    axes, (real, imaginary) = figure.subplots(), np.array(data["eigenvalues"]).T
    axes.add_patch(Circle((0, 0), 1, fill=False, color="grey", alpha=0.5))
    dots = axes.scatter(
        real, imaginary, 16, np.log10(np.maximum(data["norms"], 1e-12)), edgecolors="grey", lw=0.3
    )
    axes.scatter(real[data["used"]], imaginary[data["used"]], 90, facecolors="none", edgecolors="black")
    figure.colorbar(dots, label="log10 of the mode's norm")
    figure.suptitle("Koopman eigenvalues; the ring marks the mode used", size=10)
    axes.set(xlabel="Re λ", ylabel="Im λ", aspect=1)


def _mask_overlap(figure: Figure, data: Data) -> None:
    axes = figure.subplots()
    axes.plot(data["epochs"], data["magnitude"], "o-", color="black", label="magnitude")
    axes.plot(data["epochs"], data["koopman"], "s--", label="Koopman magnitude")
    axes.set(title="Overlap with other masks", xlabel="Epoch of the other mask", xticks=data["epochs"])
    axes.set_ylabel("Share of kept weights in common")
    axes.legend()


_DRAWERS = {
    "partition_distances": _partition_distances,
    "partition": _partition,
    "curvature": _curvature,
    "widths": _widths,
    "singular_values": _singular_values,
    "edmd_survey": _edmd_survey,
    "spectral_eigenvalues": _spectral_eigenvalues,
    "koopman_spectrum": _koopman_spectrum,
    "mask_overlap": _mask_overlap,
}
