"""Each winner's results, over all its seeds."""

import pandas as pd

from search_spaces.records.columns import LATENCIES, LEADERBOARD_ONLY, METHOD_COLUMNS, is_extra
from search_spaces.sections.latency import SHARE, SHARE_ERROR, check_budget
from search_spaces.sections.metrics import Metric

from .contests import Line
from .intervals import Estimator

_MEANS = ("pruned_accuracy", "executed_macs", "bytes", "train_macs", "seconds")
_SCORES = ("val_score", "test_score", "pruned_score")


def winning_runs(trials: pd.DataFrame) -> pd.DataFrame:
    """The complete unpruned and selected rows. `winner` is their search trial, or their phase's first."""
    complete = trials[trials["status"] == "complete"]
    unpruned, first = complete["kind"] == "dense", complete.groupby("phase")["trial"].transform("min")
    winner = complete["confirms"].fillna(complete["trial"]).mask(unpruned, first)
    return complete.assign(winner=winner.astype("int64"))[unpruned | complete["selected"]]


def leaderboard(runs: pd.DataFrame, metric: Metric, estimator: Estimator) -> pd.DataFrame:
    """A line for the dense model, one for each cell's winner or each point of its front, and the control's.

    Validation data chose the winners. The order is a conclusion, so it is by test score within a budget
    and kind; a front is in order of size.
    """
    by_winner = runs.assign(trial=runs["winner"]).groupby("trial")
    board = by_winner.agg(
        **{name: (name, "first") for name in ("method", "kind", "budget", "metric")},
        seeds=("seed", "count"),
        **{name: (name, "mean") for name in ("val_accuracy", "test_accuracy")},
        **{f"{name}_std": (name, "std") for name in ("test_accuracy", "test_score")},
        **{name: (name, "mean") for name in ("keep", *METHOD_COLUMNS, "size", "params", "macs")},
        **{name: (name, "median") for name in LATENCIES},
        **{name: (name, "mean") for name in (*_MEANS, *_SCORES, "epochs", *own_figures(runs))},
    ).reset_index()
    estimates = [estimator.of(trial) for trial in board["trial"]]
    ends = pd.DataFrame([each.interval for each in estimates], columns=[0, 1], dtype=float)
    board[["test_low", "test_high"]] = ends.clip(metric.lowest, metric.highest)
    board["covers"] = pd.Series([each.covers for each in estimates], dtype="str")
    board["epochs"] = board["epochs"].astype(float)
    # The control comes last, since programs take lines by their position.
    part = by_winner["phase"].first().map({"dense": 0, "control": 2}).fillna(1).to_numpy()
    if board["budget"].notna().any():
        ascending = {"budget": False, "kind": False, "test_score": not metric.higher_is_better}
    else:
        ascending = {"kind": False, "method": True, "size": False}
    ascending = {"part": True} | ascending | {"trial": True}
    ordered = board.assign(part=part).sort_values([*ascending], ascending=[*ascending.values()])
    return ordered.drop(columns="part").reset_index(drop=True)


def own_figures(table: pd.DataFrame) -> list[str]:
    """The columns that a user's method has added, and the scores of each target."""
    return [name for name in table if is_extra(name) and name not in (*METHOD_COLUMNS, *LEADERBOARD_ONLY)]


def newer_columns_last(table: pd.DataFrame) -> pd.DataFrame:
    """Orders the columns as they were released, since a program may take one by its position."""
    newer = ["metric", "val_score", "test_score", "test_score_std", "pruned_score", "epochs", "covers"]
    newer += ["baseline_epochs", "baseline_size", *own_figures(table)]
    return table[[*(name for name in table if name not in newer), *newer]]


def timed_winners(leaderboard: pd.DataFrame, measure: str) -> list[Line]:
    """The winners that were timed for a `latency` section. `check` is empty unless latency is the budget."""
    if SHARE not in leaderboard:
        return []
    lines = leaderboard[(leaderboard["kind"] != "dense") & leaderboard[SHARE].notna()].to_dict("records")
    for line in lines:
        is_budget = measure == "latency" and pd.notna(line["budget"])
        figures = line["budget"], line["size"], line[SHARE], line[SHARE_ERROR]
        line["check"] = check_budget(*figures) if is_budget else ""
    return lines
