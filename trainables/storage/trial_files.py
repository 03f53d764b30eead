"""A trial's files. Its diagnostics are JSON beside its model, since they are too large for the ledger."""

import json
from dataclasses import dataclass
from typing import Any

from trainables.storage.locations import Location

# What a model's file needs beside it: copies of the user's code, and the inputs of its recorded outputs.
CODE, PROBES = "code", "probes.safetensors"
TOKENIZER = "tokenizer"  # The folder with the tokenizer of a model for texts.


@dataclass(frozen=True)
class TrialFiles:
    """Where one trial writes its model, its result for each test sample, its diagnostics and checkpoint."""

    home: Location  # The study's folder, or its part of `storage`.
    name: str

    @property
    def model(self) -> Location:
        return self.home / "models" / f"{self.name}.safetensors"

    @property
    def diagnostics(self) -> Location:
        return self.home / "models" / f"{self.name}.diagnostics.json"

    @property
    def sample_scores(self) -> Location:
        return self.home / "models" / f"{self.name}.samples.json"

    @property
    def checkpoint(self) -> Location:
        return self.home / "checkpoints" / self.name

    def write_sample_scores(self, scores: list[float]) -> None:
        self.sample_scores.write(f"[{','.join(f'{each:.9g}' for each in scores)}]".encode())

    def read_sample_scores(self) -> list[float]:
        """The trial's score on each test sample, or an empty list if it has stored none."""
        return _read_json(self.sample_scores) or []

    def write_diagnostics(self, diagnostics: dict[str, Any]) -> None:
        if diagnostics:
            self.diagnostics.write(json.dumps(diagnostics, separators=(",", ":")).encode())

    def read_diagnostics(self) -> dict[str, Any]:
        """The trial's diagnostics, or an empty dict if it has stored none."""
        return _read_json(self.diagnostics) or {}


def _read_json(file: Location) -> Any:
    try:
        return json.loads(file.read())
    except (FileNotFoundError, ValueError):
        return None
