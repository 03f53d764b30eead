"""Each winner's results, over all its seeds."""

import pandas as pd


def leaderboard(trials: pd.DataFrame) -> pd.DataFrame:
    """One line for the dense model, and one for each cell's winner or each point of its front.

    Validation data chose the winners. The order is a conclusion, so it is by test accuracy within a budget
    and kind; a front is in order of size. `trial` is the search trial, or the first dense one.
    """
    complete = trials[trials["status"] == "complete"]
    dense = complete["phase"] == "dense"
    winner = complete["confirms"].fillna(complete["trial"]).mask(dense, complete["trial"][dense].min())
    board = (
        complete.assign(trial=winner.astype("int64"))[dense | complete["selected"]]
        .groupby("trial")
        .agg(
            method=("method", "first"),
            kind=("kind", "first"),
            budget=("budget", "first"),
            seeds=("seed", "count"),
            val_accuracy=("val_accuracy", "mean"),
            test_accuracy=("test_accuracy", "mean"),
            test_accuracy_std=("test_accuracy", "std"),
            keep=("keep", "mean"),
            span_keep=("span_keep", "mean"),
            size=("size", "mean"),
            params=("params", "mean"),
            macs=("macs", "mean"),
            latency_ms=("latency_ms", "median"),
        )
        .reset_index()
    )
    pruned = board["kind"] != "dense"
    if board["budget"].notna().any():
        keys, ascending = ["pruned", "budget", "kind", "test_accuracy"], [True, False, False, False]
    else:
        keys, ascending = ["pruned", "kind", "method", "size"], [True, False, True, False]
    ordered = board.assign(pruned=pruned).sort_values([*keys, "trial"], ascending=[*ascending, True])
    return ordered.drop(columns="pruned").reset_index(drop=True)
