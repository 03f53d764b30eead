"""Each winner's results, over all its seeds."""

import pandas as pd

from search_spaces.columns import LEADERBOARD_ONLY, METHOD_COLUMNS, is_extra
from search_spaces.metrics import Metric

from .intervals import Estimate

_MEANS = ("pruned_accuracy", "executed_macs", "bytes", "train_macs", "seconds")
_MEDIANS = ("latency_spread_ms", "speedup", "batch_latency_ms", "batch_latency_spread_ms", "batch_speedup")


def winning_runs(trials: pd.DataFrame) -> pd.DataFrame:
    """The complete dense and selected rows. `winner` is their search trial, or the first dense one."""
    complete = trials[trials["status"] == "complete"]
    dense = complete["phase"] == "dense"
    winner = complete["confirms"].fillna(complete["trial"]).mask(dense, complete["trial"][dense].min())
    return complete.assign(winner=winner.astype("int64"))[dense | complete["selected"]]


def leaderboard(runs: pd.DataFrame, metric: Metric, resolution: float) -> pd.DataFrame:
    """One line for the dense model, and one for each cell's winner or each point of its front.

    Validation data chose the winners. The order is a conclusion, so it is by test score within a budget
    and kind; a front is in order of size.
    """
    by_winner = runs.assign(trial=runs["winner"]).groupby("trial")
    board = by_winner.agg(
        method=("method", "first"),
        kind=("kind", "first"),
        budget=("budget", "first"),
        seeds=("seed", "count"),
        val_accuracy=("val_accuracy", "mean"),
        test_accuracy=("test_accuracy", "mean"),
        test_accuracy_std=("test_accuracy", "std"),
        **{name: (name, "mean") for name in ("keep", *METHOD_COLUMNS, "size", "params", "macs")},
        latency_ms=("latency_ms", "median"),
        **{name: (name, "median") for name in _MEDIANS},
        **{name: (name, "mean") for name in _MEANS},
        metric=("metric", "first"),
        val_score=("val_score", "mean"),
        test_score=("test_score", "mean"),
        test_score_std=("test_score", "std"),
        pruned_score=("pruned_score", "mean"),
        **{name: (name, "mean") for name in own_figures(runs)},
    ).reset_index()
    intervals = [Estimate.of(each, resolution).interval for _, each in by_winner["test_score"]]
    board[["test_low", "test_high"]] = pd.DataFrame(intervals, columns=[0, 1], dtype=float).clip(
        metric.lowest, metric.highest
    )
    pruned = board["kind"] != "dense"
    if board["budget"].notna().any():
        keys, ascending = (
            ["is pruned", "budget", "kind", "test_score"],
            [True, False, False, not metric.higher_is_better],
        )
    else:
        keys, ascending = ["is pruned", "kind", "method", "size"], [True, False, True, False]
    ordered = board.assign(**{"is pruned": pruned}).sort_values(
        [*keys, "trial"], ascending=[*ascending, True]
    )
    return ordered.drop(columns="is pruned").reset_index(drop=True)


def own_figures(table: pd.DataFrame) -> list[str]:
    """The columns that a user's method has added, and the scores of each target."""
    return [name for name in table if is_extra(name) and name not in (*METHOD_COLUMNS, *LEADERBOARD_ONLY)]


def newer_columns_last(table: pd.DataFrame) -> pd.DataFrame:
    """So that the columns of format 1 keep their positions."""
    newer = ["metric", "val_score", "test_score", "test_score_std", "pruned_score", *own_figures(table)]
    return table[[*(name for name in table if name not in newer), *newer]]
