"""Figures of the winners: their scores against cost and before fine-tuning, and their layers' widths."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from search_spaces.sections.metrics import ACCURACY, Metric

from ..study_data import StudyData
from ..wording import MEASURES, capitalised
from .style import MOST_NAMED_LAYERS, Palette, Picture, legend_below, log_axis, score_axis, score_label, short

_INCHES = (5.4, 3.5)


def against_size(study: StudyData, palette: Palette, frame: pd.DataFrame | None = None) -> Picture:
    """Test score against size. The axes fit the lines in `frame`, so that studies can share them."""
    label = f"Share of the dense model's {MEASURES[study.measure]}"
    draw = partial(_against, _drawn(study), study.metric, palette, "size", label, frame)
    return Picture(_file_name(study, "size"), f"Test {study.metric.title} against size", draw, _INCHES)


def against_costs(study: StudyData, palette: Palette) -> Iterator[Picture]:
    board, batch = _drawn(study), study.facts.latency and study.facts.latency.batch
    if len(board):
        yield against_size(study, palette)
    board = board.assign(
        mac_share=board["macs"].astype(float) / (study.dense["macs"] if study.dense else np.nan)
    )
    for name, column, title, label in (
        ("params", "keep", "parameters", "Share of the dense model's parameters"),
        ("macs", "mac_share", "MACs", "Share of the dense model's MACs (masked weights left out)"),
        ("latency", "latency_ms", "latency", "Milliseconds for one input"),
        ("batch-latency", "batch_latency_ms", "latency of a batch", f"Milliseconds for a batch of {batch}"),
    ):
        if (name != study.measure or "latency" in column) and len(known := board[board[column] > 0]):
            draw = partial(_against, known, study.metric, palette, column, label, None)
            yield Picture(
                _file_name(study, name), f"Test {study.metric.title} against {title}", draw, _INCHES
            )


def before_finetuning(study: StudyData, palette: Palette) -> Iterator[Picture]:
    lines = study.contests[study.contests["trial"].isin(study.finetuned)].dropna(subset="pruned_score")

    def draw(figure: Figure) -> None:
        axes, budgets = figure.subplots(), sorted(set(lines["budget"]))
        methods, legend = list(_by_method(lines, palette)), {}
        for number, (key, own) in enumerate(methods):
            places = own["budget"].map(budgets.index) + 0.8 * ((number + 0.5) / len(methods) - 0.5)
            look = palette.line(*key)
            ends = own["pruned_score"], own["val_score"]
            axes.vlines(places, *ends, look["color"], look.get("linestyle", "-"), linewidth=1.3)
            axes.plot(places, ends[0], "_", color=look["color"], markersize=7)
            (legend[key],) = axes.plot(places, ends[1], **palette.line(*key, linestyle=""))
        axes.set_xticks(range(len(budgets)), [f"{budget:g}" for budget in budgets])
        axes.set(xlabel=f"Budget, in {MEASURES[study.measure]}", xlim=(-0.5, len(budgets) - 0.5))
        scores = [*lines["pruned_score"], *lines["val_score"]]
        score_axis(axes, score_label("Validation", study.metric), scores, study.metric, all_in=True)
        axes.grid(False, axis="x")
        legend_below(figure, legend)

    if len(lines):
        title = f"{capitalised(study.metric.title)} before and after fine-tuning"
        yield Picture(_file_name(study, "finetuning"), title, draw, (7, 3.5))


def _drawn(study: StudyData) -> pd.DataFrame:
    """The leaderboard with only one unpruned model: the one that the others are measured against."""
    hidden = [line["trial"] for line in study.unpruned if line is not study.reference]
    return study.leaderboard[~study.leaderboard["trial"].isin(hidden)]


def _file_name(study: StudyData, against: str) -> str:
    return f"{'accuracy' if study.metric == ACCURACY else 'score'}-{against}"


def _against(
    board: pd.DataFrame,
    metric: Metric,
    palette: Palette,
    column: str,
    label: str,
    frame: pd.DataFrame | None,
    figure: Figure,
) -> None:
    axes = figure.subplots()
    legend = {
        key: _curve(axes, own.sort_values(column), column, palette, key)
        for key, own in _by_method(board, palette)
    }
    for dense in board[board["kind"] == "dense"].to_dict("records"):
        legend[dense["method"], "dense"] = axes.axhline(
            dense["test_score"], color="black", linestyle=":", linewidth=1.2
        )
        axes.plot(dense[column], dense["test_score"], "k*", markersize=8)
        if dense["covers"]:
            axes.axhspan(dense["test_low"], dense["test_high"], color="black", alpha=0.06, linewidth=0)
    frame = board if frame is None else frame
    log_axis(axes, label, frame[column])
    score_axis(axes, score_label("Test", metric), frame["test_score"], metric)
    legend_below(figure, legend)


def _curve(axes: Axes, own: pd.DataFrame, column: str, palette: Palette, key: tuple[str, str]) -> Artist:
    look, band = palette.line(*key), (own[column], own["test_low"], own["test_high"])
    # A masked model's latency does not follow its size, so a line through them would mean nothing.
    if len(own) == 1 or (key[1] == "mask" and "latency" in column):
        axes.vlines(*band, look["color"], alpha=0.35, linewidth=2)
        look["linestyle"] = ""
    else:
        axes.fill_between(*band, color=look["color"], alpha=0.12, linewidth=0)
    return axes.plot(own[column], own["test_score"], **look)[0]


def _by_method(lines: pd.DataFrame, palette: Palette) -> Iterator[tuple[tuple[str, str], pd.DataFrame]]:
    for label in palette.colours:
        if len(own := lines[lines["method"] == label]):
            yield (label, own["kind"].iloc[0]), own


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
