"""Axes that several figures share."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

WIDEST_GAP = 0.25  # Below the best accuracy. One collapsed model must not flatten all the others.


def accuracy_axis(axes: Axes, label: str, values: Iterable[float], gap: float = WIDEST_GAP) -> None:
    """Its range follows `values`, so a wide error band may be cut off."""
    low, high = min(values), max(values)
    low = max(low, high - gap)
    margin = max(0.08 * (high - low), 0.003)
    axes.set(ylabel=label, ylim=(low - margin, high + margin))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    axes.grid(alpha=0.25)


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
