"""EDMD's diagnostics."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from search_spaces.sections.metrics import ACCURACY, Metric


def _singular_values(figure: Figure, data: dict[str, Any]) -> None:
    axes, values = figure.subplots(), np.array(data["values"])
    axes.plot(np.arange(1, len(values) + 1), values.cumsum() / (values.sum() or 1), ".-")
    axes.axvline(data["rank"], color="black", linestyle="--", label="rank in use")
    axes.set(title="Singular values of A", xlabel="Rank", ylabel="Cumulative share", ylim=(0, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _edmd_survey(figure: Figure, data: dict[str, Any]) -> None:
    metric = Metric(**data["metric"]) if "metric" in data else ACCURACY
    axes, scores = figure.subplots(), np.array(data.get("score", data.get("accuracy")))
    merits = metric.merit(scores)
    shades = scores if metric == ACCURACY else (merits - merits.min()) / (np.ptp(merits) or 1)
    axes.pcolormesh(shades, cmap="Blues", vmin=0, vmax=1)
    for (row, column), score in np.ndenumerate(scores):
        colour = "white" if shades[row, column] > 0.6 else "black"
        text = f"{100 * score:.1f}" if metric.percent else f"{score:.3g}"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour, size=8)
    axes.set_xticks(np.arange(len(data["sizes"])) + 0.5, data["sizes"])
    axes.set_yticks(np.arange(len(data["ranks"])) + 0.5, data["ranks"])
    axes.set(title=f"Validation {metric.heading} before fine-tuning", xlabel="Dictionary size", ylabel="Rank")


DRAWERS = {"singular_values": _singular_values, "edmd_survey": _edmd_survey}
