"""How `mlflow.pyfunc.load_model` opens a winner. Logged models name this module, so it must stay."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch

from search_spaces.errors import InputError
from trainables.batches import forward
from trainables.data.tokenizing import Tokenizer
from trainables.data.tokens import Tokens
from trainables.deploy.model_file import load_model
from trainables.deploy.probes import read_probes
from trainables.deploy.signature import ONE_INPUT, OUTPUT
from trainables.nested import leaf_names, leaves, map_leaves
from trainables.storage.trial_files import PROBES, TOKENIZER

_TEXTS_AT_A_TIME = 32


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


class _TextPredictor(_Predictor):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._tokenizer = Tokenizer.read(folder / TOKENIZER)

    def predict(self, model_input: Any, params: object = None) -> np.ndarray | dict[str, np.ndarray]:
        """Texts: a list, or a DataFrame with the study's column or its pair of them."""
        columns = [column.tolist() for _, column in pandas.DataFrame(model_input).items()]
        if not columns or not all(isinstance(text, str) for column in columns for text in column):
            raise InputError("give at least one text, and leave none of them out.")
        tokens = Tokens(self._tokenizer.encode(columns)[0])
        outputs = []
        for rows in np.split(np.arange(len(tokens)), range(_TEXTS_AT_A_TIME, len(tokens), _TEXTS_AT_A_TIME)):
            outputs.append(
                super().predict({name: each.astype(np.int64) for name, each in tokens[rows].items()})
            )
        return map_leaves(lambda *parts: np.concatenate(parts), *outputs)


def _load_pyfunc(data_path: str) -> _Predictor:
    folder = Path(data_path)
    return _TextPredictor(folder) if (folder / TOKENIZER).is_dir() else _Predictor(folder)
