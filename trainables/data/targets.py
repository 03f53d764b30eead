"""From targets as the user holds them to those that the task trains on."""

from typing import Any

import numpy as np

from search_spaces.errors import InputError
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.data.bundle import Bundle
from trainables.data.precision import float_type_for
from trainables.runtime.nested import leaves, map_leaves

_OTHER_TASKS = "For numbers to predict, set `task: regression`; for anything else, see prunetune.Objective."


def as_targets(values: Any, name: str, task: str) -> np.ndarray | Bundle:
    """Check and convert the samples' targets. Text stands for classes, in the user's own task too."""
    if task == CLASSIFICATION or (task != REGRESSION and are_names(values)):
        return as_labels(values, name)
    if task == REGRESSION:
        return _as_columns(values, name)
    arrays = map_leaves(lambda array: as_numbers(array, name), values)
    return arrays if isinstance(arrays, np.ndarray) else Bundle(arrays)


def are_names(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "US"


def as_labels(values: Any, name: str) -> np.ndarray:
    """One label for each sample, from a vector, a single column or one-hot rows."""
    if not isinstance(values, np.ndarray):
        raise InputError(f"data: {name} has several parts, and a classifier takes one. {_OTHER_TASKS}")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    elif values.ndim == 2 and np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all():
        values = values.argmax(axis=1)
    if values.ndim != 1 or values.dtype.kind not in "biufUS":
        raise InputError(
            f"data: {name} is {values.dtype} of shape {values.shape}. Give one class for each sample, as a "
            f"whole number or a name. {_OTHER_TASKS}"
        )
    return values


def as_numbers(values: np.ndarray, name: str) -> np.ndarray:
    """Check that an array holds finite numbers. Floats become float32, and integers int64 unless uint8."""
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
    elif values.dtype not in (np.uint8, np.bool_):
        values = values.astype(np.int64, copy=False)
    return np.ascontiguousarray(values)


def _as_columns(values: Any, name: str) -> np.ndarray:
    parts = leaves(values)
    if deep := [part for part in parts if as_numbers(part, name).ndim > 2]:
        raise InputError(
            f"data: {name} has the shape {deep[0].shape}. Regression takes a number or a row of numbers for "
            "each sample. For other shapes, see prunetune.Objective."
        )
    columns = np.column_stack(parts)
    return columns.astype(float_type_for(columns))
