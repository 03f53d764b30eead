"""Where in the network each method saved its size."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..study_data import StudyData
from .style import Palette, Picture, legend_below, short

MOST_NAMED_LAYERS = 12


def remaining_widths(study: StudyData, palette: Palette) -> Iterator[Picture]:
    if study.dense and (dense := study.widths.get(study.dense["trial"])):
        for budget, lines in study.contests.groupby("budget", sort=False):
            in_order = lines.sort_values("method", key=lambda labels: labels.map(study.labels.index))
            draw = partial(_widths, in_order, study, dense, palette)
            yield Picture(f"widths-{budget:g}", f"Width left in each layer: budget {budget:g}", draw)


def _widths(
    lines: pd.DataFrame, study: StudyData, dense: Mapping[str, float], palette: Palette, figure: Figure
) -> None:
    axes, places, legend = figure.subplots(), np.arange(1, len(dense) + 1), {}
    named = len(dense) <= MOST_NAMED_LAYERS
    for line in lines.itertuples():
        left = study.widths.get(line.trial, {})
        shares = [left.get(layer, np.nan) / units for layer, units in dense.items()]
        look = palette.line(line.method, line.kind, markersize=5 if named else 2.5)
        (legend[line.method, line.kind],) = axes.plot(places, shares, **look)
    if named:
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, dense)) > 36 else {}
        axes.set_xticks(places, map(short, dense), minor=False, **slant)
    axes.set(xlabel="Layer", ylabel="Share left", ylim=(0, 1.05))
    axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    axes.grid(alpha=0.25)
    legend_below(figure, legend)
