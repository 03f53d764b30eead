"""A trial's files. Its diagnostics are JSON beside its model, since they are too large for the ledger."""

import json
from dataclasses import dataclass
from typing import Any

from trainables.storage.locations import Place


@dataclass(frozen=True)
class TrialFiles:
    home: Place  # The study's folder, or its part of `storage`.
    name: str

    @property
    def model(self) -> Place:
        return self.home / "models" / f"{self.name}.safetensors"

    @property
    def diagnostics(self) -> Place:
        return self.home / "models" / f"{self.name}.diagnostics.json"

    @property
    def checkpoint(self) -> Place:
        return self.home / "checkpoints" / self.name

    def write_diagnostics(self, diagnostics: dict[str, Any]) -> None:
        if diagnostics:
            self.diagnostics.write(json.dumps(diagnostics, separators=(",", ":")).encode())

    def read_diagnostics(self) -> dict[str, Any]:
        """Empty for a trial that has none."""
        try:
            return json.loads(self.diagnostics.read())
        except (FileNotFoundError, ValueError):
            return {}
