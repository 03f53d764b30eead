"""Figures of the search's progress. They show the validation score, which is all that the search saw."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from search_spaces.sections.metrics import ACCURACY

from ..statistics.fronts import hypervolume
from ..study_data import StudyData
from .axes import legend_below, score_axis, score_label
from .style import Palette, Picture


def progress(study: StudyData, palette: Palette) -> Iterator[Picture]:
    for budget, searches in study.searches.groupby("budget", dropna=False, sort=False):
        if searches["method"].duplicated().any() and (searches["status"] == "complete").any():
            name, title = ("front", "fronts") if pd.isna(budget) else (f"{budget:g}", f"budget {budget:g}")
            yield Picture(
                f"search-{name}", f"Search progress: {title}", partial(_progress, study, searches, palette)
            )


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
