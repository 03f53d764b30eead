"""The columns of the results table, in their order, with their pandas types."""

from search_spaces.methods.registry import METHOD_COLUMNS

LATENCIES = (
    *("latency_ms", "latency_spread_ms", "speedup"),
    *("batch_latency_ms", "batch_latency_spread_ms", "batch_speedup"),
)
SETTING_PREFIX = "param."

BEFORE_SETTINGS = {
    "trial": "int64",
    "method": "str",
    "kind": "str",
    "budget": "float64",
    "seed": "int64",
    "phase": "str",
    "status": "str",
    "message": "str",
    "selected": "bool",
    "confirms": "Int64",
}
AFTER_SETTINGS = {
    "val_accuracy": "float64",
    "test_accuracy": "float64",
    "pruned_accuracy": "float64",
    "params": "Int64",
    "keep": "float64",
    **dict.fromkeys(METHOD_COLUMNS, "float64"),
    "size": "float64",
    "macs": "Int64",
    "executed_macs": "Int64",
    "bytes": "Int64",
    **dict.fromkeys(LATENCIES, "float64"),
    "train_macs": "float64",  # A long run on a large model passes the largest int64.
    "seconds": "float64",
    "node": "str",
    "device": "str",
    "mlflow_run_id": "str",
    # New columns go last, since a program may take a column by its position.
    "metric": "str",
    "val_score": "float64",
    "test_score": "float64",
    "pruned_score": "float64",
    "epochs": "Int64",
}

# What the comparison with a baseline adds to a line of the leaderboard.
CONTEST_COLUMNS = {
    "val_rank": "Int64",
    "baseline": "str",
    "difference": "float64",
    "difference_low": "float64",
    "difference_high": "float64",
    "p_value": "float64",
    "verdict": "str",
    "seeds_needed": "Int64",
    "baseline_epochs": "float64",
    "baseline_size": "float64",
}
# The leaderboard's columns that the results table lacks.
LEADERBOARD_ONLY = (
    *("winner", "seeds", "test_accuracy_std", "test_score_std", "test_low", "test_high", "covers"),
    *CONTEST_COLUMNS,
    "sureness",
    "settings",
)
EPOCH_METRICS = ("epoch", "train_loss")  # What MLflow has beside the columns.


def is_extra(column: str) -> bool:
    """Whether the column holds a figure that only some methods or tasks have."""
    known = column in BEFORE_SETTINGS or column in AFTER_SETTINGS or column.startswith(SETTING_PREFIX)
    return column in METHOD_COLUMNS or not known
