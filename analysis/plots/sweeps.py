"""A sweep's figures: for each method, curves of one setting or heat maps of two."""

import itertools
import math
import textwrap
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

from search_spaces.domains import Value, is_number, show

from ..report.findings import conditions
from ..statistics.contests import Line
from ..statistics.sensitivity import Point, SweptGrid
from ..study_data import StudyData
from ..wording import share
from .axes import DENSE_LINE, SHORT_AXIS, heat_map, legend_below, score_axis, score_label, spaced_labels
from .style import INK, ON_DARK, ON_LIGHT, Palette, Picture, short, slug

Legend = dict[str, Artist]

_WIDE, _SINGLE, _NARROW = 7.2, 4.8, 3.9  # Inches: two panels, one, and a phone's width.
_LETTERS_AN_INCH = 8  # In a title.
_LONGEST_UPRIGHT = 8  # Longer words on the x axis are slanted.
_REFIT_COLOUR = "#8c8c8c"
_PAPER_COLOUR = "#e5484d"  # No colour of a heat map is near it.
_ON_A_CELL: dict[str, Any] = {"color": ON_DARK, "markeredgecolor": ON_LIGHT, "markeredgewidth": 0.7}


@dataclass(frozen=True)
class _Panel:
    """One plot of a figure: some grids' scores before fine-tuning, or in the end."""

    title: str
    grids: list[SweptGrid]
    column: str
    dense: Line | None  # The unpruned model to mark: the dense one, or the control.

    @property
    def is_final(self) -> bool:
        return self.column == "val_score"

    @property
    def marks_the_control(self) -> bool:
        return self.dense is not self.grids[0].study.dense


def sweep_pictures(study: StudyData, grids: Sequence[SweptGrid], palette: Palette) -> Iterator[Picture]:
    """A figure for each set of settings that these grids, which are one method's, vary together."""
    for names, alike in itertools.groupby(grids, lambda grid: [*grid.settings]):
        if not (own := [grid for grid in alike if any(len(point.runs) for point in grid.points)]):
            continue
        label, rows = own[0].label, _panels(study, own)
        name = f"sweep-{palette.slug(label)}-{slug('-'.join(names))}"
        title = f"{label}: {' against '.join(names)}"
        height = 2.9 if len(names) == 2 else 2.5 if own[0].budget else 3.3
        height += 0.7 * _is_slanted(own[0].settings[names[0]].values)
        stacked = [[panel] for row in rows for panel in row]
        draw = partial(_draw, title, palette.colours[label])
        narrow = Picture(name, title, partial(draw, stacked), (_NARROW, 0.3 + height * len(stacked)))
        inches = (_WIDE if len(rows[0]) > 1 else _SINGLE, 0.3 + height * len(rows))
        yield Picture(name, title, partial(draw, rows), inches, narrow)


def _panels(study: StudyData, grids: list[SweptGrid]) -> list[list[_Panel]]:
    """A row for each heat map, or for the curves of each budget. Without fine-tuning, a row has one panel."""
    trials = (trial for grid in grids for point in grid.points for trial in point.runs["trial"])
    moments = [("No fine-tuning", "val_score", study.dense)]
    if any(trial in study.finetuned for trial in trials):
        moments = [
            ("Before fine-tuning", "pruned_score", study.dense),
            ("After fine-tuning", "val_score", study.unpruned[-1] if study.unpruned else None),
        ]
    rows = []
    for _, alike in itertools.groupby(
        grids, lambda grid: (grid.budget, len(grid.settings) == 2 and grid.refit)
    ):
        where = conditions((together := [*alike])[0])
        joint = "\n" if "," in where else ", " * bool(where)
        rows.append(
            [_Panel(when + joint + where, together, column, dense) for when, column, dense in moments]
        )
    return rows


def _draw(title: str, colour: str, rows: list[list[_Panel]], figure: Figure) -> None:
    lines = textwrap.wrap(title, int(_LETTERS_AN_INCH * figure.get_figwidth()))
    figure.suptitle("\n".join(short(line, 100) for line in lines), weight="bold")
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(lines) - 1))
    legend: Legend = {}
    every = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for axes, panel in zip(every.flat, itertools.chain(*rows), strict=True):
        axes.set_title(panel.title)
        is_pair = len(panel.grids[0].settings) == 2
        legend |= _heat_map(axes, panel) if is_pair else _curves(axes, panel, colour)
    in_order = sorted(legend, key=lambda words: (words.startswith("in brackets"), words.startswith("dense")))
    legend_below(figure, {(words, ""): legend[words] for words in in_order}, longest=40)


def _curves(axes: Axes, panel: _Panel, colour: str) -> Legend:
    first, legend = panel.grids[0], Legend()
    ((name, setting),) = first.settings.items()
    has_scale, metric = all(map(is_number, setting.values)), first.study.metric
    places = np.array(setting.values if has_scale else range(len(setting.values)), float)
    if len(panel.grids) == 1:
        looks = [("mean and 95% interval" if len(first.seeds) > 1 else "one seed", colour, "o")]
    else:
        looks = [("no refit", colour, "o"), ("refit", _REFIT_COLOUR, "s")]
    for grid, (words, own, marker) in zip(panel.grids, looks, strict=True):
        means = np.array([point.mean(panel.column) for point in grid.points])
        low, high = np.array([grid.interval(point, panel.column) for point in grid.points]).T
        if has_scale:
            axes.fill_between(places, low, high, color=own, alpha=0.2, linewidth=0)
        else:
            axes.vlines(places, low, high, own, alpha=0.4, linewidth=4)
        (legend[words],) = axes.plot(places, means, marker + "-" * has_scale, color=own, markersize=4, lw=2)
        for seed in grid.seeds if len(grid.seeds) > 1 and has_scale else ():
            by_seed = [point.runs[panel.column].get(seed, math.nan) for point in grid.points]
            (legend["each seed"],) = axes.plot(places, by_seed, color=own, alpha=0.55, linewidth=0.6)
        if panel.is_final and grid.best:
            best, *others = (point.place[0] for point in grid.as_good)
            (legend["best"],) = axes.plot(places[best], means[best], "*", color=INK, markersize=11)
            if others:
                ring: dict[str, Any] = {"color": INK, "fillstyle": "none", "markersize": 9, "mew": 0.8}
                (legend["as good"],) = axes.plot(places[others], means[others], "o", **ring)
    shown = [each for each in axes.dataLim.intervaly if math.isfinite(each)]
    paper = places[first.paper.place[0]]
    legend[_papers_words(first)] = axes.axvline(paper, color=_PAPER_COLOUR, linestyle="--", lw=1.1, zorder=1)
    if panel.dense:
        shown.append(score := panel.dense["val_score"])
        look: dict[str, Any] = DENSE_LINE | {"linestyle": "-." if panel.marks_the_control else ":"}
        legend[panel.dense["method"]] = axes.axhline(score, **look)
    score_axis(axes, score_label("Validation", metric, SHORT_AXIS), shown or [0], metric, all_in=True)
    axes.set(xscale="log" if setting.log else "linear", xlabel=short(name, 34))
    axes.margins(x=0.07 if has_scale else 0.5 / len(places))
    axes.grid(False, axis="x")
    along = np.log(places) if setting.log else places
    _name_the_values(axes, setting.values, places, along)
    if first.budget is None:
        top = axes.secondary_xaxis("top")
        top.set_xticks(
            places, spaced_labels([share(each.mean("size")) for each in first.points], along, "{}\n")
        )
        top.xaxis.set_minor_locator(NullLocator())
        top.set_xlabel("Share of the dense model's size", size=9)
    return legend


def _heat_map(axes: Axes, panel: _Panel) -> Legend:
    (grid,), legend = panel.grids, Legend()
    (across, columns), (up, rows) = grid.settings.items()
    shape, metric = (len(columns.values), len(rows.values)), grid.study.metric
    scores = np.reshape([point.mean(panel.column) for point in grid.points], shape).T
    sizes = np.reshape([f"({share(point.mean('size'))})" for point in grid.points], shape).T
    covered = [panel.dense["val_score"]] if panel.dense else []
    if panel.is_final and grid.best and not math.isnan(grid.margin):
        # The colours span at least twice the margin, so that chance does not look like a finding.
        covered.append(grid.best.mean("val_score") - metric.merit(2 * grid.margin))
    bar = heat_map(axes, scores, metric, covered, None if grid.budget else sizes)
    bar.set_label(score_label("Validation", metric, SHORT_AXIS))
    _name_the_values(axes, columns.values, places := np.arange(shape[0]), places)
    axes.set_yticks(range(shape[1]), [textwrap.fill(short(show(each), 26), 13) for each in rows.values])
    axes.set(xlabel=short(across, 28), ylabel=short(up, 28))

    def in_the_corner(points: list[Point], marker: str, size: float) -> Line2D:
        x, y = np.transpose([point.place for point in points])
        return axes.plot(x + 0.32, y + 0.3, marker, markersize=size, **_ON_A_CELL)[0]

    x, y = grid.paper.place
    frame = Rectangle((x - 0.48, y - 0.48), 0.96, 0.96, fill=False, color=_PAPER_COLOUR, linewidth=2)
    legend[_papers_words(grid)] = axes.add_patch(frame)
    if panel.is_final and grid.best:
        legend["best"] = in_the_corner([grid.best], "*", 11)
        if others := grid.as_good[1:]:
            legend["as good"] = in_the_corner(others, "o", 4.5)
    if panel.dense:
        look: dict[str, Any] = {"color": INK, "clip_on": False, "transform": bar.ax.get_yaxis_transform()}
        look["fillstyle"] = "none" if panel.marks_the_control else "full"
        (legend[panel.dense["method"]],) = bar.ax.plot(-0.35, panel.dense["val_score"], ">", **look)
    if grid.budget is None:
        legend["in brackets: size"] = Line2D([], [], linestyle="")
    return legend


def _name_the_values(axes: Axes, values: Sequence[Value], places: np.ndarray, along: np.ndarray) -> None:
    """Puts a setting's values on the x axis. `along` has the `places` as they lie on the page."""
    names = [short(show(each)) for each in values]
    if _is_slanted(values):
        axes.set_xticks(places, names, rotation=40, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(places, spaced_labels(names, along))
    axes.xaxis.set_minor_locator(NullLocator())


def _is_slanted(values: Sequence[Value]) -> bool:
    return any(isinstance(each, str) and len(each) > _LONGEST_UPRIGHT for each in values)


def _papers_words(grid: SweptGrid) -> str:
    whose = "default" if grid.label in grid.study.users_methods else "paper's"
    if grid.has_the_papers:
        return f"{whose} value"
    return f"nearest to the {whose} {', '.join(show(each.paper) for each in grid.settings.values())}"
