"""What all figures share: how they are saved, and their colours, legends and axes."""

import io
import itertools
import re
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib
import matplotlib.rcsetup
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

from search_spaces.sections.metrics import Metric

# Okabe and Ito's colour-blind-safe set, then Tol's muted one.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#888888", "#882255", "#999933", "#44AA99", "#117733", "#AA4499"),
)
MARKERS = "osD^vPX"
MOST_NAMED_LAYERS = 12

# One collapsed model must not flatten all the others, so an axis ends at most this far from the best score.
_WIDEST_SHARE = 0.25
_MEDIAN_DISTANCES = 4  # A score that is no share gets this many, or the best score's own size if larger.
_LONGEST_NAME = 22
_LONGEST_LINE = 42  # So many characters fit beside an axis.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Labels are the user's text, never mathematics.
    "text.usetex": False,
    "svg.hashsalt": "prunetune",  # The same plot gives the same file.
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "legend.frameon": False,
    "legend.fontsize": 9,
}


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn when one of its formats is first asked for."""

    name: str  # It is safe as a file's name.
    title: str
    draw: Callable[[Figure], object]
    inches: tuple[float, float] = (4.8, 3.4)

    @cached_property
    def svg(self) -> str:
        return self._saved("svg", ("Date", "Creator", "Type", "Format")).decode()

    @cached_property
    def pdf(self) -> bytes:
        return self._saved("pdf", ("CreationDate", "Creator", "Producer"))

    def _saved(self, kind: str, unwanted: tuple[str, ...]) -> bytes:
        # Matplotlib warns of each letter that its own font lacks. A browser has others.
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
            self._figure.savefig(file := io.BytesIO(), format=kind, metadata=dict.fromkeys(unwanted))
        return file.getvalue()

    @cached_property
    def _figure(self) -> Figure:
        self.draw(figure := Figure(figsize=self.inches, layout="constrained"))
        if layout := figure.get_layout_engine():
            layout.execute(figure)  # The layout is computed once, not for each format.
        figure.set_layout_engine(None)
        return figure


class Palette:
    """Each label keeps one colour and marker. A masked model's marker is hollow, and its line dashed."""

    def __init__(self, labels: Iterable[str]) -> None:
        self.colours = dict(zip(dict.fromkeys(labels), itertools.cycle(COLOURS)))
        self._markers = dict(zip(self.colours, itertools.cycle(MARKERS)))

    def line(self, label: str, kind: str, **changes: Any) -> dict[str, Any]:
        look = {
            "color": self.colours[label],
            "marker": self._markers[label],
            "markersize": 5,
            "linewidth": 1.3,
        }
        return look | ({"linestyle": "--", "markerfacecolor": "white"} if kind == "mask" else {}) | changes

    def slug(self, label: str) -> str:
        """The label as part of a file's name. A number keeps apart labels that differ in signs or case."""
        return f"{list(self.colours).index(label) + 1}-{slug(label)}"


def slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:40]


def short(text: object) -> str:
    printable = "".join(sign if sign.isprintable() else " " for sign in str(text))
    half = _LONGEST_NAME // 2
    return printable if len(printable) <= _LONGEST_NAME else f"{printable[:half]}…{printable[1 - half :]}"


def legend_below(figure: Figure, entries: Mapping[tuple[str, str], Artist]) -> None:
    """Adds a legend of `entries`, keyed by label and kind. The figure grows, so the plot keeps its height."""
    names = [f"{short(label)} (masked)" if kind == "mask" else short(label) for label, kind in entries]
    if names:
        columns = max(1, min(4, int(14 * figure.get_figwidth()) // (max(map(len, names)) + 4)))
        figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(names) // columns))
        figure.legend(entries.values(), names, loc="outside lower center", ncols=columns, columnspacing=1)


def score_axis(axes: Axes, label: str, values: Iterable[float], metric: Metric, all_in: bool = False) -> None:
    """Sets up the y axis for scores. Its range follows `values`, so a wide error band may be cut off."""
    merits = metric.merit(np.array([*values], float))
    low, high = merits.min(), merits.max()
    gap = _WIDEST_SHARE if metric.percent else max(abs(high), _MEDIAN_DISTANCES * np.median(high - merits))
    low = low if all_in else max(low, high - gap)
    margin = max(0.08 * (high - low), 0.003 * (1 if metric.percent else abs(high) or 1))
    axes.set(
        ylabel=textwrap.fill(label, _LONGEST_LINE),
        ylim=sorted(map(metric.merit, (low - margin, high + margin))),
    )
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if metric.percent:
        axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    axes.grid(alpha=0.25)


def score_label(prefix: str, metric: Metric) -> str:
    return f"{prefix} {metric.title}" + ("" if metric.higher_is_better else " (lower is better)")


def log_axis(axes: Axes, label: str, values: Iterable[float]) -> None:
    """Sets up a logarithmic x axis with plain numbers, and enough of them however narrow the range is."""
    low, high = min(values) / 1.15, max(values) * 1.15
    axes.set(xscale="log", xlabel=label, xlim=(low, high))
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    most = 7 if low >= 0.01 else 4  # Small numbers have long labels.
    for steps in ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        if len(ticks := [tick for tick in np.outer(decades, steps).flat if low <= tick <= high]) <= most:
            break
    axes.set_xticks(ticks[:: 1 + len(ticks) // (most + 1)])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_locator(NullLocator())
