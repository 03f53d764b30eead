"""Each winner's results, over all its seeds."""

import pandas as pd

from .intervals import Estimate

_MEANS = ("pruned_accuracy", "executed_macs", "bytes", "train_macs", "seconds")
_MEDIANS = ("latency_spread_ms", "speedup", "batch_latency_ms", "batch_latency_spread_ms", "batch_speedup")


def winning_runs(trials: pd.DataFrame) -> pd.DataFrame:
    """The complete dense and selected rows. `winner` is their search trial, or the first dense one."""
    complete = trials[trials["status"] == "complete"]
    dense = complete["phase"] == "dense"
    winner = complete["confirms"].fillna(complete["trial"]).mask(dense, complete["trial"][dense].min())
    return complete.assign(winner=winner.astype("int64"))[dense | complete["selected"]]


def leaderboard(runs: pd.DataFrame, resolution: float) -> pd.DataFrame:
    """One line for the dense model, and one for each cell's winner or each point of its front.

    Validation data chose the winners. The order is a conclusion, so it is by test accuracy within a budget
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
        **{name: (name, "mean") for name in ("keep", "span_keep", "size", "params", "macs")},
        latency_ms=("latency_ms", "median"),
        **{name: (name, "median") for name in _MEDIANS},
        **{name: (name, "mean") for name in _MEANS},
    ).reset_index()
    intervals = [Estimate.of(each, resolution).interval for _, each in by_winner["test_accuracy"]]
    board[["test_low", "test_high"]] = pd.DataFrame(intervals, columns=[0, 1], dtype=float).clip(0, 1)
    pruned = board["kind"] != "dense"
    if board["budget"].notna().any():
        keys, ascending = ["pruned", "budget", "kind", "test_accuracy"], [True, False, False, False]
    else:
        keys, ascending = ["pruned", "kind", "method", "size"], [True, False, True, False]
    ordered = board.assign(pruned=pruned).sort_values([*keys, "trial"], ascending=[*ascending, True])
    return ordered.drop(columns="pruned").reset_index(drop=True)
