"""Arrays in an .npz file."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from search_spaces.data import DataSpec
from search_spaces.errors import InputError
from trainables.data.splitting import Labelled, Source

_CHANNELS = (1, 3, 4)


def load_arrays(spec: DataSpec, say: Callable[[str], None]) -> Source:
    arrays = _read(Path(str(spec)))

    def pair(*suffixes: str) -> Labelled | None:
        for suffix in suffixes:
            x, y = f"x{suffix}", f"y{suffix}"
            if (x in arrays) != (y in arrays):
                raise InputError(f"data: {spec} has only one of {x} and {y}. Save both.")
            if x in arrays:
                return as_inputs(arrays[x], x), as_labels(arrays[y], y)
        return None

    if (train := pair("_train", "")) is None:
        raise InputError(
            f"data: {spec} holds {', '.join(arrays) or 'nothing'}. Save it with "
            "numpy.savez(path, x_train=..., y_train=..., x_test=..., y_test=...)."
        )
    parts, notes = [train, pair("_test"), pair("_val", "_valid")], []
    shape = train[0].shape
    if len(shape) == 4 and shape[3] in _CHANNELS and shape[1] not in _CHANNELS:
        parts = [
            part and (np.ascontiguousarray(np.moveaxis(np.asarray(part[0]), -1, 1)), part[1])
            for part in parts
        ]
        notes.append("The images have their channels last. The model gets them first, as PyTorch expects.")
    return Source(parts[0] or train, parts[1], parts[2], notes=notes)


def as_inputs(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind not in "biuf" or values.ndim == 0 or 0 in values.shape[1:]:
        raise InputError(
            f"data: {name} must be an array of numbers, not {values.dtype} of shape {values.shape}."
        )
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise InputError(
                f"data: sample {bad[0][0]} of {name} holds NaN or infinity. Fill it in, or remove it."
            )
    elif values.dtype != np.uint8:
        values = values.astype(np.int64, copy=False)
    return np.ascontiguousarray(values[:, None] if values.ndim == 1 else values)


def as_labels(values: np.ndarray, name: str) -> np.ndarray:
    """Also from a column, and from one-hot rows."""
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    elif values.ndim == 2 and np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all():
        values = values.argmax(axis=1)
    if values.ndim != 1 or values.dtype.kind not in "biufUS":
        raise InputError(
            f"data: {name} is {values.dtype} of shape {values.shape}. Give one class for each sample, as a "
            "whole number or a name."
        )
    return values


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
