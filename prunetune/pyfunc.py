"""How `mlflow.pyfunc.load_model` opens a winner. Logged models name this module, so it must stay."""

from pathlib import Path

import numpy as np
import torch

from trainables.deploy.model_file import load_model


class _Predictor:
    def __init__(self, folder: Path) -> None:
        self._model = load_model(folder / "model.safetensors", folder / "code")

    @torch.no_grad()
    def predict(self, model_input: np.ndarray, params: object = None) -> np.ndarray:
        return self._model(torch.tensor(np.asarray(model_input))).numpy()

    def get_raw_model(self) -> torch.nn.Module:
        return self._model


def _load_pyfunc(data_path: str) -> _Predictor:
    return _Predictor(Path(data_path))
