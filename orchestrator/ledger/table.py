"""The ledger as a table: `results.trials`, and trials.csv."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from orchestrator.ledger.rows import Row, selected_trials
from search_spaces.folders import replacing
from search_spaces.records.columns import AFTER_SETTINGS, BEFORE_SETTINGS, SETTING_PREFIX, is_extra

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def trials_table(rows: Sequence[Row]) -> pd.DataFrame:
    """The table of trials, with one line for each finished row."""
    selected = selected_trials(rows)
    records = [_record(row, row.trial in selected) for row in rows if row.finished]
    names = sorted({name for record in records for name in record})
    settings = dict.fromkeys(name for name in names if name.startswith(SETTING_PREFIX))
    extras = dict.fromkeys(filter(is_extra, names), "float64")
    columns = {
        name: pd.Series([record.get(name) for record in records], dtype=dtype)
        for name, dtype in (BEFORE_SETTINGS | settings | AFTER_SETTINGS | extras).items()
    }
    return pd.DataFrame(columns)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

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
        "metric": row.metric.name,
        **{SETTING_PREFIX + name: value for name, value in row.settings.items()},
        **outcome.figures,
        **row.later_values,
    }
