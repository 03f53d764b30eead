"""Axes that several figures share."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

from search_spaces.sections.metrics import Metric

# One collapsed model must not flatten all the others, so an axis may end this far from the best score:
_WIDEST_SHARE = 0.25
_MEDIAN_DISTANCES = 4  # For a score that is no share. It is never less than the best score's own size.


def score_axis(axes: Axes, label: str, values: Iterable[float], metric: Metric, all_in: bool = False) -> None:
    """Its range follows `values`, so a wide error band may be cut off."""
    merits = metric.merit(np.array([*values], float))
    low, high = merits.min(), merits.max()
    gap = _WIDEST_SHARE if metric.percent else max(abs(high), _MEDIAN_DISTANCES * np.median(high - merits))
    low = low if all_in else max(low, high - gap)
    margin = max(0.08 * (high - low), 0.003 * (1 if metric.percent else abs(high) or 1))
    axes.set(ylabel=label, ylim=sorted(map(metric.merit, (low - margin, high + margin))))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if metric.percent:
        axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    axes.grid(alpha=0.25)


def score_label(prefix: str, metric: Metric) -> str:
    return f"{prefix} {metric.title}" + ("" if metric.higher_is_better else " (lower is better)")


def log_axis(axes: Axes, label: str, values: Iterable[float]) -> None:
    """With plain numbers, and enough of them however narrow the range is."""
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
