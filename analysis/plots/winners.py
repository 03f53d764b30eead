"""Figures of the winners: their scores against cost, and their layers' widths."""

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
from ..wording import MEASURES
from .axes import DENSE_LINE, legend_below, log_axis, score_axis, score_label
from .style import MOST_NAMED_LAYERS, Palette, Picture, short


def against_size(study: StudyData, palette: Palette, frame: pd.DataFrame | None = None) -> Picture:
    """Test score against size. The axes fit the lines in `frame`, so that studies can share them."""
    label = f"Share of the dense model's {MEASURES[study.measure]}"
    draw = partial(_against, _drawn(study), study.metric, palette, "size", label, frame)
    return Picture(_file_name(study, "size"), f"Test {study.metric.title} against size", draw)


def against_costs(study: StudyData, palette: Palette) -> Iterator[Picture]:
    board, batch = _drawn(study), study.facts.latency and study.facts.latency.batch
    if len(board):
        yield against_size(study, palette)
    board = board.assign(
        mac_share=board["macs"].astype(float) / (study.dense["macs"] if study.dense else np.nan)
    )
    for name, column, title, label in (
        ("params", "keep", "parameters", "Share of the dense model's parameters"),
        ("macs", "mac_share", "MACs", "Share of the MACs, without masked weights"),
        ("latency", "latency_ms", "latency", "Milliseconds for one input"),
        ("batch-latency", "batch_latency_ms", "latency of a batch", f"Milliseconds for a batch of {batch}"),
    ):
        if (name != study.measure or "latency" in column) and len(known := board[board[column] > 0]):
            draw = partial(_against, known, study.metric, palette, column, label, None)
            yield Picture(_file_name(study, name), f"Test {study.metric.title} against {title}", draw)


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
        legend[dense["method"], "dense"] = axes.axhline(dense["test_score"], **DENSE_LINE)
        axes.plot(dense[column], dense["test_score"], "k*", markersize=8)
    frame = board if frame is None else frame
    log_axis(axes, label, frame[column].tolist())
    score_axis(axes, score_label("Test", metric), frame["test_score"], metric)
    legend_below(figure, legend)


def _curve(axes: Axes, own: pd.DataFrame, column: str, palette: Palette, key: tuple[str, str]) -> Artist:
    look = palette.line(*key, linewidth=1)
    if "latency" in column:  # A small model's latency does not follow its size, so a line would mean nothing.
        look["linestyle"] = ""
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
        # A factorised layer is as wide as its second factor.
        shares = [left.get(layer, left.get(f"{layer}.1", np.nan)) / units for layer, units in dense.items()]
        look = palette.line(line.method, line.kind, markersize=5 if named else 2.5)
        (legend[line.method, line.kind],) = axes.plot(places, shares, **look)
        if factorised := [at for at, layer in enumerate(dense) if f"{layer}.1" in left]:
            ring = {"facecolors": "none", "edgecolors": look["color"], "s": 110 if named else 30}
            axes.scatter(places[factorised], np.take(shares, factorised), **ring)
    if named:
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, dense)) > 36 else {}
        axes.set_xticks(places, map(short, dense), minor=False, **slant)
    axes.set(xlabel="Layer", ylabel="Share left", ylim=(0, 1.05))
    axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    axes.grid(alpha=0.25)
    legend_below(figure, legend)
