"""Figures of the search. They show only the validation score, since that is all that the search saw."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from search_spaces.sections.metrics import ACCURACY, Metric

from .. import wording
from ..statistics.fronts import hypervolume
from ..statistics.search import is_numeric
from ..study_data import StudyData
from .style import MARKERS, Palette, Picture, legend_below, log_axis, score_axis, score_label, short, slug

MOST_POINTS = 400


def progress(study: StudyData, palette: Palette) -> Iterator[Picture]:
    for budget, searches in study.searches.groupby("budget", dropna=False, sort=False):
        if searches["method"].duplicated().any() and (searches["status"] == "complete").any():
            name, title = ("front", "fronts") if pd.isna(budget) else (f"{budget:g}", f"budget {budget:g}")
            yield Picture(
                f"search-{name}", f"Search progress: {title}", partial(_progress, study, searches, palette)
            )


def against_settings(study: StudyData, palette: Palette, label: str) -> Iterator[Picture]:
    complete = study.complete_searches[label]
    # All but the winners are thinned out evenly, so that the page stays light.
    shown = complete[
        complete["selected"] | (np.arange(len(complete)) % -(-len(complete) // MOST_POINTS) == 0)
    ]
    for name, log in study.searched(label).items():
        if (column := f"param.{name}") in shown and shown[column].nunique() > 1:
            draw = partial(_against_setting, shown.dropna(subset=column), study.metric, palette, name, log)
            yield Picture(f"setting-{palette.slug(label)}-{slug(name)}", f"{label}: {name}", draw, (3.6, 2.4))


def _progress(study: StudyData, searches: pd.DataFrame, palette: Palette, figure: Figure) -> None:
    axes, legend, drawn = figure.subplots(), {}, []
    fronts, metric = searches["budget"].isna().all(), study.metric
    for label in palette.colours:
        cell = searches[searches["method"] == label].reset_index()
        if len(complete := cell[cell["status"] == "complete"]):
            best = (
                _hypervolumes(study, complete)
                if fronts
                else metric.merit(metric.merit(complete["val_score"]).cummax())
            )
            best = best.reindex(cell.index).ffill().dropna()
            best = best[(best.diff() != 0) | (best.index == best.index[-1])]
            key = label, cell["kind"].iloc[0]
            (legend[key],) = axes.plot(best.index + 1, best, drawstyle="steps-post", **palette.line(*key))
            drawn += best.tolist()
    axes.set_xlabel("Trials of the method")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    label = "Hypervolume so far" if fronts else score_label("Best validation", metric)
    # A hypervolume is a share, so it takes an accuracy's axis.
    score_axis(axes, label, drawn, ACCURACY if fronts else metric, all_in=True)
    legend_below(figure, legend)


def _hypervolumes(study: StudyData, complete: pd.DataFrame) -> pd.Series:
    sizes, shares = complete["size"].to_numpy(), study.as_shares(complete["val_score"]).to_numpy()
    so_far = [hypervolume(sizes[:count], shares[:count]) for count in range(1, len(sizes) + 1)]
    return pd.Series(so_far, complete.index).round(12)


def _against_setting(
    trials: pd.DataFrame, metric: Metric, palette: Palette, name: str, log: bool, figure: Figure
) -> None:
    axes, places, legend = figure.subplots(), trials[f"param.{name}"], {}
    if not is_numeric(places):
        choices = sorted(set(texts := places.map(wording.setting)))
        places = texts.map(choices.index)
        crowded = sum(map(len, choices)) > 30
        axes.set_xticks(range(len(choices)), map(short, choices), rotation=25 if crowded else 0)
        axes.set_xlim(-0.5, len(choices) - 0.5)
    elif log and places.min() > 0:
        log_axis(axes, "", places)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=bool((places % 1 == 0).all())))
        axes.ticklabel_format(axis="x", scilimits=(-3, 5))  # Long decimals would run into each other.
    look = palette.line(trials["method"].iloc[0], trials["kind"].iloc[0], linestyle="", alpha=0.8)
    for number, (budget, cell) in enumerate(trials.groupby("budget", dropna=False)):
        look["marker"] = MARKERS[number % len(MARKERS)]
        (dots,) = axes.plot(places[cell.index], cell["val_score"], **look)
        if pd.notna(budget):
            legend[f"≤ {budget:g}", ""] = dots
    winners = trials[trials["selected"]]
    axes.plot(places[winners.index], winners["val_score"], "ko", mfc="none", markersize=10, mew=0.7)
    axes.set_xlabel(short(name))
    score_axis(axes, f"Validation {metric.title}", trials["val_score"], metric)
    legend_below(figure, legend)
