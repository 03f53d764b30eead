"""A sweep's figures: for each method, curves of one setting or heat maps of two."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullLocator

from search_spaces.domains import is_number, show
from search_spaces.records.facts import SweptSetting

from ..report.findings import conditions
from ..statistics.contests import Line
from ..statistics.sensitivity import Point, SweptGrid
from ..study_data import StudyData
from ..wording import share
from .axes import DENSE_LINE, SHORT_AXIS, heat_map, legend_below, score_axis, score_label, spaced_labels
from .style import INK, Palette, Picture, short, slug

Legend = dict[tuple[str, str], Artist]

_WIDE, _NARROW = 7.2, 3.9  # Inches: a page's width, and a phone's.
_REFIT_COLOUR = "#8c8c8c"
_PAPER_COLOUR = "#e5484d"  # No colour of a heat map is near it.


@dataclass(frozen=True)
class _Panel:
    """One plot of a figure: some grids' scores before fine-tuning, or in the end."""

    title: str
    grids: list[SweptGrid]
    column: str
    dense: Line | None


def sweep_pictures(study: StudyData, grids: Sequence[SweptGrid], palette: Palette) -> Iterator[Picture]:
    """A figure for each set of settings that these grids, which are one method's, vary together."""
    for names, alike in itertools.groupby(grids, lambda grid: [*grid.settings]):
        if own := [grid for grid in alike if any(len(point.runs) for point in grid.points)]:
            label, rows = own[0].label, _panels(study, own)
            name = f"sweep-{palette.slug(label)}-{slug('-'.join(names))}"
            title = f"{label}: {' against '.join(names)}"
            height = 2.9 if len(names) == 2 else 2.5 + 0.8 * (own[0].budget is None)
            stacked = [[panel] for row in rows for panel in row]
            note = "in brackets: size" * (len(names) == 2 and not own[0].budget)
            draw = partial(_draw, short(title, 40), note, palette.colours[label])
            narrow = Picture(name, title, partial(draw, stacked), (_NARROW, 0.3 + height * len(stacked)))
            inches = (_WIDE if len(rows[0]) > 1 else 4.8, 0.3 + height * len(rows))
            yield Picture(name, title, partial(draw, rows), inches, narrow)


def _panels(study: StudyData, grids: list[SweptGrid]) -> list[list[_Panel]]:
    """A row for each heat map, or for the curves of each budget. Without fine-tuning, a row has one panel."""
    is_pair = len(grids[0].settings) == 2
    is_tuned = any(
        trial in study.finetuned for each in grids for p in each.points for trial in p.runs["trial"]
    )
    last = study.unpruned[-1] if study.unpruned else None
    moments = [("No fine-tuning", "val_score", study.dense)]
    if is_tuned:
        moments = [
            ("Before fine-tuning", "pruned_score", study.dense),
            ("After fine-tuning", "val_score", last),
        ]
    rows = []
    for _, alike in itertools.groupby(grids, lambda grid: (grid.budget, is_pair and grid.refit)):
        together = [*alike]
        where = conditions(together[0])
        rows.append(
            [
                _Panel(f"{when}, {where}".rstrip(", "), together, column, dense)
                for when, column, dense in moments
            ]
        )
    return rows


def _draw(title: str, note: str, colour: str, rows: list[list[_Panel]], figure: Figure) -> None:
    legend: Legend = {}
    figure.suptitle(title, weight="bold")
    every = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for axes, panel in zip(every.flat, itertools.chain(*rows), strict=True):
        axes.set_title(panel.title)
        legend |= (
            _heat_map(axes, panel) if len(panel.grids[0].settings) == 2 else _curves(axes, panel, colour)
        )
    legend = dict(sorted(legend.items(), key=lambda entry: entry[0][0].startswith("dense")))
    if note:
        legend[note, ""] = Line2D([], [], linestyle="")
    legend_below(figure, legend, longest=40)


def _curves(axes: Axes, panel: _Panel, colour: str) -> Legend:
    first, legend, shown = panel.grids[0], Legend(), []
    ((name, setting),) = first.settings.items()
    has_scale, metric = all(map(is_number, setting.values)), first.study.metric
    places = np.array(setting.values if has_scale else range(len(setting.values)), float)
    for grid in panel.grids:
        means = np.array([point.mean(panel.column) for point in grid.points])
        low, high = np.array([grid.interval(point, panel.column) for point in grid.points]).T
        own = _REFIT_COLOUR if grid is not first else colour
        if has_scale:
            axes.fill_between(places, low, high, color=own, alpha=0.2, linewidth=0)
        else:
            axes.vlines(places, low, high, own, alpha=0.4, linewidth=4)
        words = (
            "with the refit"
            if grid is not first
            else "mean and 95% interval"
            if len(grid.seeds) > 1
            else "one seed"
        )
        marker = "s" if grid is not first else "o"
        (legend[words, ""],) = axes.plot(
            places, means, marker + "-" * has_scale, color=own, markersize=4, linewidth=2
        )
        for seed in grid.seeds if len(grid.seeds) > 1 and has_scale else ():
            by_seed = [point.runs[panel.column].get(seed, math.nan) for point in grid.points]
            (legend["each seed", ""],) = axes.plot(places, by_seed, color=own, alpha=0.55, linewidth=0.6)
            shown += by_seed
        shown += [*means, *low, *high]
        if panel.column == "val_score" and grid.best:
            others = [point.place[0] for point in grid.as_good[1:]]
            best = grid.best.place[0]
            (legend["best", ""],) = axes.plot(places[best], means[best], "*", color=INK, markersize=11)
            if others:
                (legend["as good", ""],) = axes.plot(
                    places[others], means[others], "o", color=INK, fillstyle="none", markersize=9, mew=0.8
                )
    legend[_papers_words(first), ""] = axes.axvline(
        places[first.paper.place[0]], color=_PAPER_COLOUR, linestyle="--", linewidth=1.1, zorder=1
    )
    if panel.dense:
        shown.append(score := panel.dense["val_score"])
        legend[_dense_words(panel), ""] = axes.axhline(score, **_dense_look(panel))
    known = [each for each in shown if not math.isnan(each)]
    score_axis(axes, score_label("Validation", metric, SHORT_AXIS), known or [0], metric, all_in=True)
    _setting_axis(axes, name, setting, places, first.points if first.budget is None else [])
    return legend


def _setting_axis(
    axes: Axes, name: str, setting: SweptSetting, places: np.ndarray, sized: list[Point]
) -> None:
    """Marks the grid's values below the plot, and above it the size of each of the `sized` points."""
    axes.set(xscale="log" if setting.log else "linear", xlabel=short(name))
    axes.margins(x=0.07 if all(map(is_number, setting.values)) else 0.5 / len(places))
    axes.grid(False, axis="x")
    along = np.log(places) if setting.log else places
    axes.set_xticks(places, spaced_labels([short(show(each), 10) for each in setting.values], along))
    axes.xaxis.set_minor_locator(NullLocator())
    if sized:
        top = axes.secondary_xaxis("top")
        top.set_xticks(places, spaced_labels([share(point.mean("size")) for point in sized], along, "{}\n"))
        top.xaxis.set_minor_locator(NullLocator())
        top.set_xlabel("Share of the dense model's size", size=9)


def _heat_map(axes: Axes, panel: _Panel) -> Legend:
    (grid,), legend = panel.grids, Legend()
    (across, columns), (up, rows) = grid.settings.items()
    shape, metric = (len(columns.values), len(rows.values)), grid.study.metric
    scores = np.reshape([point.mean(panel.column) for point in grid.points], shape).T
    sizes = np.reshape([f"({share(point.mean('size'))})" for point in grid.points], shape).T
    dense = [panel.dense["val_score"]] if panel.dense else []
    # The colours span at least twice the margin, so that chance does not look like a finding.
    is_judged = panel.column == "val_score" and not math.isnan(grid.margin)
    floor = [grid.best.mean("val_score") - metric.merit(2 * grid.margin)] if is_judged and grid.best else []
    bar = heat_map(axes, scores, metric, dense + floor, sizes if grid.budget is None else None)
    axes.set_xticks(
        range(shape[0]), spaced_labels([short(show(v), 10) for v in columns.values], range(shape[0]))
    )
    axes.set_yticks(range(shape[1]), [short(show(each), 10) for each in rows.values])
    axes.set(xlabel=short(across), ylabel=short(up))
    bar.set_label(score_label("Validation", metric, SHORT_AXIS))

    def corner(points: list[Point], marker: str, size: float) -> Line2D:
        x, y = np.transpose([point.place for point in points])
        look: dict[str, Any] = {
            "color": "#fefefe",
            "markeredgecolor": "#111111",
            "markeredgewidth": 0.7,
            "markersize": size,
        }
        return axes.plot(x + 0.32, y + 0.3, marker, **look)[0]

    if panel.column == "val_score" and grid.best:
        legend["best", ""] = corner([grid.best], "*", 11)
        if others := grid.as_good[1:]:
            legend["as good", ""] = corner(others, "o", 4.5)
    x, y = grid.paper.place
    frame = Rectangle((x - 0.48, y - 0.48), 0.96, 0.96, fill=False, color=_PAPER_COLOUR, linewidth=2)
    legend[_papers_words(grid), ""] = axes.add_patch(frame)
    for score in dense:
        legend[_dense_words(panel), ""] = bar.ax.plot(
            -0.35,
            score,
            ">",
            color=INK,
            markersize=6,
            clip_on=False,
            fillstyle="full" if panel.dense is grid.study.dense else "none",
            transform=bar.ax.get_yaxis_transform(),
        )[0]
    return legend


def _papers_words(grid: SweptGrid) -> str:
    whose = "default" if grid.label in grid.study.users_methods else "paper's"
    if grid.has_the_papers:
        return f"{whose} value"
    return f"nearest to the {whose} {', '.join(show(each.paper) for each in grid.settings.values())}"


def _dense_words(panel: _Panel) -> str:
    return panel.dense["method"] if panel.dense else ""


def _dense_look(panel: _Panel) -> dict[str, Any]:
    is_control = panel.dense is not panel.grids[0].study.dense
    return DENSE_LINE | ({"linestyle": "-."} if is_control else {})
