"""Figures with a row for each method at one budget: who leads, and what fine-tuning has gained."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from search_spaces.sections.metrics import Metric

from .. import wording
from ..statistics.contests import Line, rounded
from ..study_data import StudyData
from .axes import DENSE_LINE, legend_below, score_label, score_limits, score_ticks
from .style import INK, Palette, Picture, short

_ROW_INCHES = 0.235
_LEAST_ROOM = 0.025  # The bars may always reach this far beyond the dots, as a share of a score.
_KIND_GAP = 0.6  # Rows between the structured models and the masked ones.


def rankings(study: StudyData, palette: Palette) -> Iterator[Picture]:
    for budget, lines in study.contests.groupby("budget", sort=False):
        size = f"{100 * budget:g}% of the {wording.MEASURES[study.measure]}"
        title = f"Who leads {'at' if study.has_budgets else 'within'} {size}"
        draw = partial(_ranking, study, palette, title, lines)
        yield Picture(f"ranking-{budget:g}", title, draw, _inches(len(lines) + 1))


def before_finetuning(study: StudyData, palette: Palette) -> Iterator[Picture]:
    tuned = study.contests[study.contests["trial"].isin(study.finetuned)].dropna(subset="pruned_score")
    for budget, lines in tuned.groupby("budget", sort=False):
        title = f"Before and after fine-tuning: budget {budget:g}"
        yield Picture(
            f"finetuning-{budget:g}", title, partial(_gains, study, palette, lines), _inches(len(lines))
        )


def _inches(rows: int) -> tuple[float, float]:
    return 4.4, 0.95 + _ROW_INCHES * (rows + _KIND_GAP)


def _rows(axes: Axes, study: StudyData, lines: pd.DataFrame, by: str) -> list[list[tuple[float, Line]]]:
    """Names a row for each line, with the best of each kind on top. Returns each kind's places and lines."""
    kinds, start = [], 0.0
    for _, own in lines.groupby("kind", sort=False):
        ordered = own.sort_values("val_rank").to_dict("records")
        ordered.sort(key=lambda line: -study.metric.merit(rounded(line[by])))
        kinds.append([(start + number, line) for number, line in enumerate(ordered)])
        if start:
            axes.axhline(start - (1 + _KIND_GAP) / 2, color="grey", linewidth=0.6)
        start += len(ordered) + _KIND_GAP
    places, drawn = zip(*(row for kind in kinds for row in kind), strict=True)
    axes.set_yticks(places, [short(line["method"], 16) for line in drawn])
    axes.set_ylim(places[-1] + 0.6, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(alpha=0.25, axis="x")
    score_ticks(axes.xaxis, study.metric, most=4)
    return kinds


def _ranking(study: StudyData, palette: Palette, title: str, lines: pd.DataFrame, figure: Figure) -> None:
    figure.suptitle(title, weight="bold", size=10)
    axes, metric, legend = figure.subplots(), study.metric, {}
    kinds = _rows(axes, study, lines, "test_score")
    gaps, bars = {}, {}
    for (top, leader), *others in kinds:
        gaps[top] = "leads"
        axes.vlines(leader["test_score"], top, top + len(others) + 0.4, "grey", linewidth=1, zorder=1)
        for place, line in others:
            gap = line["test_score"] - leader["test_score"]
            lead = study.lead_of(line, leader)
            gaps[place] = wording.difference(gap, metric)
            bars[place] = line["test_score"] - lead.mean + np.array(lead.interval)
    scores = [*lines["test_score"], *([study.reference["test_score"]] if study.reference else [])]
    low, high = _limits(scores, [end for bar in bars.values() for end in bar], metric)
    recommended = set(study.recommendations["trial"])
    rows = [row for kind in kinds for row in kind]
    for (place, line), name in zip(rows, axes.get_yticklabels(), strict=True):
        look = palette.line(line["method"], line["kind"], linestyle="", marker="o", markersize=6.5)
        if place in bars:
            axes.plot(
                bars[place], [place] * 2, color=look["color"], alpha=0.45, linewidth=3, solid_capstyle="butt"
            )
        if not low <= (score := line["test_score"]) <= high:
            look["marker"] = "<" if score < low else ">"
        axes.plot(np.clip(score, low, high), place, clip_on=False, **look)
        name.set_fontweight("bold" if line["trial"] in recommended else "normal")
    if not np.isnan([*bars.values()]).all():
        legend["gap's 95% interval", ""] = Line2D([], [], color="grey", alpha=0.5, linewidth=3)
    if (lines["kind"] == "mask").any():
        legend["masked", ""] = Line2D([], [], color="grey", marker="o", markerfacecolor="white", linestyle="")
    if study.reference:
        legend[study.reference["method"], ""] = axes.axvline(study.reference["test_score"], **DENSE_LINE)
    axes.set(xlim=(low, high), xlabel=score_label("Test", metric, 34))
    right = axes.secondary_yaxis("right")
    right.set_yticks([*gaps], [*gaps.values()])
    right.tick_params(length=0)
    right.spines[:].set_visible(False)
    legend_below(figure, legend)


def _limits(scores: list[float], ends: list[float], metric: Metric) -> tuple[float, float]:
    """The ends of an axis for the scores. It widens for their bars, but not so far that the dots merge."""
    low, high = score_limits(scores, metric)
    room = max((high - low) / 2, _LEAST_ROOM * (1 if metric.percent else abs(high)))
    shown = pd.Series(ends, dtype=float).clip(low - room, high + room).clip(metric.lowest, metric.highest)
    return min(low, shown.min()), max(high, shown.max())  # Without bars both are NaN, which loses.


def _gains(study: StudyData, palette: Palette, lines: pd.DataFrame, figure: Figure) -> None:
    axes = figure.subplots()
    for place, line in (row for kind in _rows(axes, study, lines, "val_score") for row in kind):
        look = palette.line(line["method"], line["kind"], linestyle="", marker="o", markersize=6.5)
        ends = line["pruned_score"], line["val_score"]
        axes.plot(ends, [place] * 2, color=look["color"], linewidth=1.3)
        axes.plot(ends[0], place, "|", color=look["color"], markersize=9, markeredgewidth=1.5)
        axes.plot(ends[1], place, **look)
    limits = score_limits([*lines["pruned_score"], *lines["val_score"]], study.metric, all_in=True)
    axes.set(xlim=limits, xlabel=score_label("Validation", study.metric, 34))
    marks = {"before": "|", "after": "o"}
    legend_below(
        figure, {(when, ""): Line2D([], [], color=INK, marker=marks[when], linestyle="") for when in marks}
    )
