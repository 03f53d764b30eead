"""The ledger as a table: `results.trials`, and trials.csv."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from orchestrator.ledger.rows import Row, selected_trials
from trainables.outcome import LATENCIES
from trainables.storage.folders import replacing

_BEFORE_SETTINGS = {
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
_AFTER_SETTINGS = {
    "val_accuracy": "float64",
    "test_accuracy": "float64",
    "pruned_accuracy": "float64",
    "params": "Int64",
    "keep": "float64",
    "span_keep": "float64",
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
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def trials_table(rows: Sequence[Row]) -> pd.DataFrame:
    """One line for each finished row."""
    selected = selected_trials(rows)
    records = [_record(row, row.trial in selected) for row in rows if row.finished]
    settings = sorted({name for record in records for name in record if name.startswith("param.")})
    columns = {
        name: pd.Series([record.get(name) for record in records], dtype=dtype)
        for name, dtype in (_BEFORE_SETTINGS | dict.fromkeys(settings) | _AFTER_SETTINGS).items()
    }
    return pd.DataFrame(columns)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def as_text(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

    text_columns = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    with replacing(path) as partial:
        table.assign(**{name: table[name].map(as_text) for name in text_columns}).to_csv(partial, index=False)


def _record(row: Row, selected: bool) -> dict[str, Any]:
    spec, outcome = row.spec, row.outcome
    return {
        "trial": row.trial,
        "method": spec.label,
        "kind": spec.kind,
        "budget": spec.budget,
        "seed": spec.seed,
        "phase": spec.phase,
        "status": outcome.status,
        "message": outcome.message,
        "selected": selected,
        "confirms": spec.confirms,
        "node": outcome.node,
        "device": outcome.device,
        "mlflow_run_id": "",
        **{f"param.{name}": value for name, value in row.settings.items()},
        **outcome.figures,
        **row.later_values,
    }
