"""A trial's files. Its diagnostics are JSON beside its model, since they are too large for the ledger."""

import json
from dataclasses import dataclass
from typing import Any

from trainables.storage.locations import Location

# What a model's file needs beside it: copies of the user's code, and the inputs of its recorded outputs.
CODE, PROBES = "code", "probes.safetensors"


@dataclass(frozen=True)
class TrialFiles:
    """Where one trial writes its model, diagnostics and checkpoint."""

    home: Location  # The study's folder, or its part of `storage`.
    name: str

    @property
    def model(self) -> Location:
        return self.home / "models" / f"{self.name}.safetensors"

    @property
    def diagnostics(self) -> Location:
        return self.home / "models" / f"{self.name}.diagnostics.json"

    @property
    def checkpoint(self) -> Location:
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
