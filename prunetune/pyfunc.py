"""How `mlflow.pyfunc.load_model` opens a winner. Logged models name this module, so it must stay."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from trainables.batches import forward
from trainables.deploy.model_file import load_model
from trainables.deploy.probes import read_probes
from trainables.deploy.signature import ONE_INPUT, OUTPUT
from trainables.nested import leaf_names, leaves, map_leaves
from trainables.storage.trial_files import PROBES


class _Predictor:
    def __init__(self, folder: Path) -> None:
        self._model = load_model(folder / "model.safetensors", folder)
        self._names = read_probes(folder / PROBES).names if (folder / PROBES).is_file() else ONE_INPUT

    @torch.no_grad()
    def predict(self, model_input: Any, params: object = None) -> np.ndarray | dict[str, np.ndarray]:
        """One input or output is an array. Several are a dict, by the names in the signature."""
        arrays = model_input if isinstance(model_input, Mapping) else {leaves(self._names)[0]: model_input}
        outputs = forward(
            self._model, map_leaves(lambda name: torch.tensor(np.asarray(arrays[name])), self._names)
        )
        values = [output.numpy() for output in leaves(outputs)]
        return (
            values[0]
            if len(values) == 1
            else dict(zip(leaves(leaf_names(outputs, OUTPUT)), values, strict=True))
        )

    def get_raw_model(self) -> torch.nn.Module:
        return self._model


def _load_pyfunc(data_path: str) -> _Predictor:
    return _Predictor(Path(data_path))
