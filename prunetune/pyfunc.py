"""How `mlflow.pyfunc.load_model` opens a winner. Logged models name this module, so it must stay."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch

from search_spaces.errors import InputError
from search_spaces.records.facts import WINDOWS
from trainables.checkpoint.model_file import load_model
from trainables.checkpoint.probes import read_probes
from trainables.checkpoint.publishing import INPUTS, MODEL, PublishedInputs
from trainables.checkpoint.signature import ONE_INPUT, OUTPUT
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.tokens import Tokens
from trainables.export.raw.choice import raw_inputs
from trainables.export.raw.steps import RawInputs
from trainables.runtime.batches import forward
from trainables.runtime.nested import leaf_names, leaves, map_leaves
from trainables.storage.trial_files import PROBES, TOKENIZER

_TEXTS_AT_A_TIME = 32


class _Predictor:
    def __init__(self, folder: Path) -> None:
        self._model = load_model(folder / MODEL, folder).float()  # NumPy has no bfloat16.
        self._steps, self._names = _steps_and_names(folder)

    @torch.no_grad()
    def predict(self, model_input: Any, params: object = None) -> np.ndarray | dict[str, np.ndarray]:
        """Run the model on an array, or on a dict by the signature's names. Outputs come likewise."""
        arrays = model_input if isinstance(model_input, Mapping) else {leaves(self._names)[0]: model_input}
        given = map_leaves(lambda name: np.array(arrays[name], order="C"), self._names)
        steps = self._steps
        inputs = steps(*leaves(steps.as_tensors(given))) if steps else map_leaves(torch.from_numpy, given)
        outputs = forward(self._model, inputs)
        values = [each.numpy() for each in leaves(outputs)]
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
        """Run the model on a list of texts, or on a DataFrame with the study's one or two columns."""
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


def _published_inputs(folder: Path) -> PublishedInputs | None:
    return (
        PublishedInputs.model_validate_json(file.read_bytes())
        if (file := folder / INPUTS).is_file()
        else None
    )


def _steps_and_names(folder: Path) -> tuple[RawInputs | None, Any]:
    """The steps that prepare the inputs, and their names. Without steps, a model takes prepared ones."""
    if (own := _published_inputs(folder)) is None:
        return None, read_probes(folder / PROBES).names if (folder / PROBES).is_file() else ONE_INPUT

    def blank(name: str) -> torch.Tensor:
        shape = [max(size, 1) for size in own.types[name].shape]
        return torch.zeros(1, *shape, dtype=getattr(torch, own.types[name].dtype))

    steps = raw_inputs(own.facts, map_leaves(blank, own.names), own.names)
    return steps, steps.names if steps else own.names


def _load_pyfunc(data_path: str) -> _Predictor:
    folder = Path(data_path)
    takes_tokens = (own := _published_inputs(folder)) and WINDOWS in own.facts.reading
    return (
        _TextPredictor(folder) if (folder / TOKENIZER).is_dir() and not takes_tokens else _Predictor(folder)
    )
