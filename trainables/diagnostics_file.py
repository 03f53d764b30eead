"""A trial's diagnostics, as JSON beside its model. They are too large for the ledger."""

import json
from pathlib import Path
from typing import Any

from trainables.folders import replacing


def diagnostics_beside(model_path: Path) -> Path:
    return model_path.with_suffix(".diagnostics.json")


def write_diagnostics(diagnostics: dict[str, Any], path: Path) -> None:
    if diagnostics:
        with replacing(path) as partial:
            partial.write_text(json.dumps(diagnostics, separators=(",", ":")))


def read_diagnostics(path: Path) -> dict[str, Any]:
    """Empty for a trial that has none."""
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return {}
