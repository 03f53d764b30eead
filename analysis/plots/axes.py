"""The parts that figures share: axes for scores and sizes, legends and heat maps."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from search_spaces.sections.metrics import Metric

from .style import INK, ON_DARK, ON_LIGHT, short

DENSE_LINE: dict[str, Any] = {"color": INK, "linestyle": ":", "linewidth": 1.2, "zorder": 1}
SHORT_AXIS = 20  # So many characters fit beside a low plot.

# One collapsed model must not flatten all the others, so an axis ends at most this far from the best score.
_WIDEST_SHARE = 0.25
_MEDIAN_DISTANCES = 4  # A score that is no share gets this many, or the best score's own size if larger.
_LETTERS_ALONG = 22  # So many digits fit along the x axis of a small plot.
_MOST_NUMBERED = 6  # A heat map with more rows or columns has no room for numbers.


def legend_below(figure: Figure, entries: Mapping[tuple[str, str], Artist], longest: int = 22) -> None:
    """Adds a legend of `entries`, keyed by label and kind. The figure grows, so the plot keeps its height."""
    names = [short(label, longest) + " (masked)" * (kind == "mask") for label, kind in entries]
    for rows in range(1, len(names) + 1):
        columns = -(-len(names) // rows)
        legend = figure.legend(
            entries.values(),
            names,
            loc="outside lower center",
            ncols=columns,
            columnspacing=1,
            handlelength=1.7,
        )
        if columns == 1 or legend.get_window_extent().width < 0.95 * figure.bbox.width:
            figure.set_figheight(figure.get_figheight() + 0.2 * rows)
            return
        legend.remove()


def score_limits(values: Iterable[float], metric: Metric, all_in: bool = False) -> list[float]:
    """The ends of an axis for these scores. Unless `all_in`, it leaves out those far from the best."""
    merits = metric.merit(np.array([*values], float))
    low, high = merits.min(), merits.max()
    gap = _WIDEST_SHARE if metric.percent else max(abs(high), _MEDIAN_DISTANCES * np.median(high - merits))
    low = low if all_in else max(low, high - gap)
    margin = max(0.08 * (high - low), 0.003 * (1 if metric.percent else abs(high) or 1))
    return sorted(map(metric.merit, (low - margin, high + margin)))


def score_ticks(axis: Axis, metric: Metric, most: int = 6) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    factor, sign = (100, "%") if metric.percent else (1, "")
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{factor * value:g}{sign}".replace("-", "−")))


def score_axis(axes: Axes, label: str, values: Iterable[float], metric: Metric, all_in: bool = False) -> None:
    """Sets up the y axis for scores."""
    axes.set(ylabel=label, ylim=score_limits(values, metric, all_in))
    score_ticks(axes.yaxis, metric)
    axes.grid(alpha=0.25)


def score_label(prefix: str, metric: Metric, width: int = 28) -> str:
    """The words beside an axis of scores. Lines of `width` characters break between its parts if they can."""
    lines = [prefix]
    for part in textwrap.wrap(metric.title, width) + ["(lower is better)"] * (not metric.higher_is_better):
        lines[-1:] = [joined] if len(joined := f"{lines[-1]} {part}") <= width else [lines[-1], part]
    return "\n".join(lines)


def log_axis(axes: Axes, label: str, values: Sequence[float]) -> None:
    """Sets up a logarithmic x axis with plain numbers, and enough of them however narrow the range is."""
    axes.set(xscale="log", xlabel=label, xlim=(min(values) / 1.15, max(values) * 1.15))
    log_ticks(axes.xaxis, *axes.get_xlim())


def log_ticks(axis: Axis, low: float, high: float) -> None:
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    most = 6 if low >= 0.01 and high < 1000 else 4  # Other numbers have long labels.
    for steps in ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        if len(ticks := [tick for tick in np.outer(decades, steps).flat if low <= tick <= high]) <= most:
            break
    axis.set_ticks(ticks[:: 1 + len(ticks) // (most + 1)])
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def spaced_labels(labels: Sequence[str], places: Iterable[float], second_row: str = "\n{}") -> list[str]:
    """Labels for ticks at these `places`. One that has no room goes to a second row, or else is blank."""
    along = np.array([*places], float)
    shown, free_from = [], {"{}": -np.inf, second_row: -np.inf}
    for label, middle in zip(labels, _LETTERS_ALONG * along / (np.ptp(along) or 1), strict=True):
        half = (len(label) - label.count(".") / 2) / 2
        row = next((row for row, start in free_from.items() if middle - half >= start), "")
        shown.append(row.format(label))
        if row:
            free_from[row] = middle + half + 0.5
    return shown


def score_colours(metric: Metric) -> Colormap:
    """Colours in which a better score is brighter."""
    shades = colormaps["viridis"](np.linspace(0.15, 1, 128))  # The darkest would vanish in dark mode.
    return ListedColormap(shades if metric.higher_is_better else shades[::-1])


def heat_map(
    axes: Axes,
    scores: np.ndarray,
    metric: Metric,
    also: Sequence[float] = (),
    notes: np.ndarray | None = None,
) -> Colorbar:
    """Draws a cell for each score, with its number and any note. The colours cover `also` too."""
    low, high = score_limits([*scores[~np.isnan(scores)], *also] or [0], metric, all_in=True)
    rows, columns = scores.shape
    # A cell has room for four digits. So very large or small scores share a power of ten.
    size = math.floor(math.log10(max(abs(low), abs(high))))
    power = 0 if metric.percent or -1 <= size <= 3 else size
    decimals = min(3, 3 - size + power)
    mesh = axes.pcolormesh(
        range(columns), range(rows), scores, cmap=score_colours(metric), vmin=low, vmax=high
    )
    for (row, column), score in np.ndenumerate(scores) if max(rows, columns) <= _MOST_NUMBERED else ():
        is_bright = metric.merit(score - (low + high) / 2) > 0
        look: dict[str, Any] = {"ha": "center", "va": "center", "color": ON_LIGHT if is_bright else ON_DARK}
        if np.isnan(score):
            axes.text(column, row, "–", ha="center", va="center")
            continue
        is_noted = notes is not None and max(rows, columns) < _MOST_NUMBERED - 1
        text = f"{100 * score:.1f}" if metric.percent else f"{score / 10.0**power:.{decimals}f}"
        axes.text(column, row + 0.03 * is_noted, text, size=9 if columns < _MOST_NUMBERED else 8, **look)
        if notes is not None and is_noted:
            axes.text(column, row - 0.28, str(notes[row, column]), size=8, **look)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labelsize=9)
    bar = score_bar(axes, mesh, metric)
    if power:
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / 10.0**power:g}"))
        bar.ax.set_xlabel(f"×1e{power}", size=9)
    return bar


def score_bar(axes: Axes, coloured: Any, metric: Metric) -> Colorbar:
    """Adds the scale of the colours beside the plot."""
    bar = axes.figure.colorbar(coloured, ax=axes)
    score_ticks(bar.ax.yaxis, metric)
    if bar.solids:
        bar.solids.set(rasterized=False, edgecolor="face")
    return bar
