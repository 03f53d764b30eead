"""Reading arrays from an .npz file, and checking arrays of inputs."""

import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from search_spaces.errors import InputError
from search_spaces.records.facts import HeldInputs
from search_spaces.sections.data import DataSpec
from trainables.data.bundle import Bundle
from trainables.data.precision import float_type_for
from trainables.data.splitting import Labelled, Source
from trainables.data.targets import as_numbers, as_targets
from trainables.runtime.nested import leaves, map_leaves

_CHANNELS = (1, 3, 4)


def load_arrays(spec: DataSpec, task: str) -> Source:
    arrays = _read(Path(str(spec)))

    untouched: dict[str, np.ndarray] = {}

    @cache
    def needs_float64() -> bool:
        return float_type_for(untouched["train"]) is np.float64

    def pair(split: str, *suffixes: str) -> Labelled | None:
        for suffix in suffixes:
            x, y = f"x{suffix}", f"y{suffix}"
            if (x in arrays) != (y in arrays):
                raise InputError(f"data: {spec} has only one of {x} and {y}. Save both.")
            if x in arrays:
                untouched[split] = arrays[x]
                inputs = np.asarray(as_inputs(arrays[x], x))
                if needs_float64():
                    inputs = arrays[x].astype(np.float64).reshape(inputs.shape)
                return inputs, as_targets(arrays[y], y, task)
        return None

    if (train := pair("train", "_train", "")) is None:
        raise InputError(
            f"data: {spec} holds {', '.join(arrays) or 'nothing'}. Save it with "
            "numpy.savez(path, x_train=..., y_train=..., x_test=..., y_test=...)."
        )
    parts, notes = [train, pair("test", "_test"), pair("val", "_val", "_valid")], []
    shape = train[0].shape
    if channels_last := len(shape) == 4 and shape[3] in _CHANNELS and shape[1] not in _CHANNELS:
        parts = [
            part and (np.ascontiguousarray(np.moveaxis(np.asarray(part[0]), -1, 1)), part[1])
            for part in parts
        ]
        notes.append("The images have their channels last. The model gets them first, as PyTorch expects.")
    held = HeldInputs.of([untouched["train"]], channels_last)

    def as_held(split: str, rows: np.ndarray) -> list[np.ndarray]:
        return [untouched[split][rows]] if untouched[split].dtype == untouched["train"].dtype else []

    return Source(parts[0] or train, parts[1], parts[2], notes=notes, held=held, as_held=as_held)


def as_inputs(values: Any, name: str) -> np.ndarray | Bundle:
    """Check and convert a model's inputs: an array, or several in a tuple or a dict."""
    if not isinstance(values, np.ndarray):
        several = map_leaves(lambda array: as_numbers(array, name), values)
        if len(lengths := {len(array) for array in leaves(several)}) != 1:
            raise InputError(
                f"data: {name} differ in length ({sorted(lengths)}). Give each a row for every sample."
            )
        return Bundle(several)
    values = as_numbers(values.astype(np.int64) if values.dtype == np.bool_ else values, name)
    return values[:, None] if values.ndim == 1 else values


def _read(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as raw, np.lib.npyio.NpzFile(raw, allow_pickle=False) as file:
            return {name.lower(): file[name] if name[0] in "xXyY" else np.empty(0) for name in file.files}
    except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"data: {path} holds Python objects, which are never unpickled. "
                f"Save names with .astype(str), "
                "and numbers with .astype(float)."
            ) from None
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"data: {path} cannot be read as an .npz file ({reason}). Check the path, or save it again."
        ) from None
