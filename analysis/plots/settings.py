"""Figures of one method's search trials against their settings, with the stopped and failed trials too."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from search_spaces.domains import is_number, show

from ..study_data import StudyData
from .axes import (
    SHORT_AXIS,
    legend_below,
    log_ticks,
    score_axis,
    score_bar,
    score_colours,
    score_label,
    score_limits,
)
from .style import INK, MARKERS, Palette, Picture, short, slug

MOST_POINTS = 400

_INCHES = (3.9, 2.8)
_GREY = "#8c8c8c"
_WINNER: dict[str, Any] = {"marker": "o", "color": INK, "fillstyle": "none", "markersize": 11, "mew": 0.8}
_STOPPED: dict[str, Any] = {"color": _GREY, "fillstyle": "none"}
_NO_SCORE: dict[str, Any] = {"marker": "x", "color": _GREY, "markersize": 6}


def against_own_settings(study: StudyData, palette: Palette, label: str) -> Iterator[Picture]:
    """A figure for each of the method's own settings, solved ones included, and for a pair one of both."""
    trials = _trials(study, label)
    own = [study.own_settings.get(trial, {}) for trial in trials["trial"]]
    names = [*dict.fromkeys(name for values in own for name in values)]
    known = {}
    for name in names if trials["score"].notna().any() else ():
        values = pd.Series([each.get(name) for each in own], trials.index, object)
        # A trial without a score may not have come as far as solving this setting.
        is_known = np.array([name in each for each in own]) & (values.notna() | trials["score"].notna())
        if is_known.any():
            known[name] = values[is_known]
            yield _picture(study, palette, trials, name, known[name])
    if len(known) == 2:
        title = f"{label}: {' against '.join(known)}"
        name = f"setting-{palette.slug(label)}-{slug('-'.join(known))}"
        yield Picture(name, title, partial(_pair, study, trials, known), _INCHES)


def against_other_settings(study: StudyData, palette: Palette, label: str) -> Iterator[Picture]:
    trials = _trials(study, label)
    own = {name for trial in trials["trial"] for name in study.own_settings.get(trial, {})}
    for name in study.searched(label) if trials["score"].notna().any() else ():
        if name not in own and (column := f"param.{name}") in trials and trials[column].nunique() > 1:
            yield _picture(study, palette, trials, name, trials[column].dropna().astype(object))


def _trials(study: StudyData, label: str) -> pd.DataFrame:
    """The method's search trials. `score` is the validation score, of a stopped trial its last."""
    trials = study.searches[study.searches["method"] == label]
    trials = trials.assign(score=trials["val_score"].fillna(trials["trial"].map(study.stopped_at)))
    # All but the winners are thinned out evenly, so that the page stays light.
    return trials[trials["selected"] | (np.arange(len(trials)) % max(1, -(-len(trials) // MOST_POINTS)) == 0)]


def _picture(
    study: StudyData, palette: Palette, trials: pd.DataFrame, name: str, values: pd.Series
) -> Picture:
    label = trials["method"].iloc[0]
    draw = partial(_one, study, palette.colours[label], trials.loc[values.index], name, values)
    return Picture(f"setting-{palette.slug(label)}-{slug(name)}", f"{label}: {name}", draw, _INCHES)


def _one(
    study: StudyData, colour: str, trials: pd.DataFrame, name: str, values: pd.Series, figure: Figure
) -> None:
    axes, metric = figure.subplots(), study.metric
    x = _places(axes, axes.xaxis, name, values, study.searched(trials["method"].iloc[0]).get(name, False))
    score_axis(
        axes, score_label("Validation", metric, SHORT_AXIS), trials["score"].dropna().tolist() or [0], metric
    )
    # A trial far behind, or without a score, lies on the worse edge.
    low, high = axes.get_ylim()
    y = trials["score"].clip(low, high).fillna(low if metric.higher_is_better else high)
    for look, cell in _by_budget(trials):
        for status, colouring in (("complete", {"color": colour}), ("stopped", _STOPPED)):
            own = cell.index[cell["status"] == status]
            axes.plot(x[own], y[own], linestyle="", markersize=5.5, clip_on=False, **(look | colouring))
    _mark_and_explain(axes, figure, trials, x, y, colour)


def _pair(study: StudyData, trials: pd.DataFrame, known: dict[str, pd.Series], figure: Figure) -> None:
    axes, metric, searched = figure.subplots(), study.metric, study.searched(trials["method"].iloc[0])
    first, second = known.values()
    trials = trials.loc[first.index.intersection(second.index)]
    x, y = (
        _places(axes, axis, name, values[trials.index], searched.get(name, False))
        for axis, (name, values) in zip((axes.xaxis, axes.yaxis), known.items(), strict=True)
    )
    complete = trials["score"][trials["status"] == "complete"]
    low, high = score_limits(complete.tolist() or [0], metric)
    dots = None
    for look, cell in _by_budget(trials):
        own = cell.index[cell["status"] == "stopped"]
        axes.plot(x[own], y[own], linestyle="", markersize=6.5, **look, **_STOPPED)
        own = (
            metric.merit(cell["score"][cell["status"] == "complete"]).sort_values().index
        )  # The best on top.
        dots = axes.scatter(
            x[own],
            y[own],
            42,
            cell["score"][own],
            cmap=score_colours(metric),
            vmin=low,
            vmax=high,
            edgecolors=_GREY,
            linewidths=0.5,
            **look,
        )
    if len(complete):
        score_bar(axes, dots, metric).set_label(score_label("Validation", metric, SHORT_AXIS))
    axes.grid(alpha=0.25)
    _mark_and_explain(axes, figure, trials, x, y, INK)


def _by_budget(trials: pd.DataFrame) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    for number, (_, cell) in enumerate(trials.groupby("budget", dropna=False)):
        yield {"marker": MARKERS[number % len(MARKERS)]}, cell


def _mark_and_explain(
    axes: Axes, figure: Figure, trials: pd.DataFrame, x: pd.Series, y: pd.Series, colour: str
) -> None:
    """Marks the winners and the trials without a score, and adds the legend."""
    legend = {}
    for look, cell in _by_budget(trials):
        words = "complete" if pd.isna(budget := cell["budget"].iloc[0]) else f"budget {budget:g}"
        legend[words, ""] = Line2D([], [], linestyle="", color=colour, markersize=5.5, **look)
    if (trials["status"] == "stopped").any():
        legend["stopped", ""] = Line2D([], [], linestyle="", marker="o", **_STOPPED)
    for words, own, look in (
        ("winner", trials["selected"], _WINNER),
        ("no score", trials["score"].isna(), _NO_SCORE),
    ):
        if own.any():
            (legend[words, ""],) = axes.plot(x[own], y[own], linestyle="", clip_on=False, **look)
    legend_below(figure, legend)


def _places(axes: Axes, axis: Axis, name: str, values: pd.Series, log: bool) -> pd.Series:
    """Sets up an axis for a setting, and returns where each of its values lies."""
    letter = "x" if axis is axes.xaxis else "y"
    axes.set(**{f"{letter}label": short(name)})
    if not all(map(is_number, values)) or values.nunique() == 1:
        choices = sorted(
            set(values), key=lambda each: (not is_number(each), each if is_number(each) else show(each))
        )
        texts = [short(show(each), 14) for each in choices]
        slant: dict[str, Any] = (
            {"rotation": 30, "ha": "right"}
            if letter == "x" and len(texts) * max(map(len, texts)) > 28
            else {}
        )
        axis.set_ticks(range(len(choices)), texts, **slant)
        axes.set(**{f"{letter}lim": (-0.5, len(choices) - 0.5)})
        return pd.Series([choices.index(each) for each in values], values.index)
    places = values.astype(float)
    if log and places.min() > 0:
        room = max(1.15, (places.max() / places.min()) ** 0.08)
        axes.set(
            **{f"{letter}scale": "log", f"{letter}lim": (ends := (places.min() / room, places.max() * room))}
        )
        log_ticks(axis, *ends)
    else:
        axes.set(**{f"{letter}margin": 0.08})
        axis.set_major_locator(MaxNLocator(6, integer=bool((places % 1 == 0).all())))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    return places
