"""Telling a batch from a sample, and taking a batch apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from search_spaces.errors import InputError
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.data.sources.torch.sample_arrays import as_array, inputs_and_target, shapes_in


def could_be_a_batch(item: Any) -> bool:
    return len(lengths := set(_lengths(item))) == 1 and None not in lengths


def must_be_a_batch(item: Any, task: str) -> bool:
    """Whether its target has one axis too many for a sample of this task."""
    target = inputs_and_target(item)[1]
    if not hasattr(target, "shape") or not could_be_a_batch(item) or len(target) < 2:
        return False
    target = as_array(target)
    one_hot = target.ndim == 1 and np.isin(target, (0, 1)).all() and target.sum() == 1
    return (task == CLASSIFICATION and not one_hot) or (task == REGRESSION and target.ndim > 1)


def unbatched(batch: Any, name: str) -> list[Any]:
    if not could_be_a_batch(batch):
        shapes = ", ".join(map(str, shapes_in(batch)[:8]))
        raise InputError(
            f"data: a batch of {name} has parts of the shapes {shapes}. Give each part the samples on its "
            "first axis."
        )
    return _rows(batch, _lengths(batch)[0] or 0)


def _is_column(value: Any) -> bool:
    """An array, or the list in which a loader leaves names and plain numbers."""
    if isinstance(value, tuple | list):
        return all(isinstance(each, str | bytes | int | float | np.generic) for each in value)
    return getattr(value, "ndim", 0) > 0


def _lengths(batch: Any) -> list[int | None]:
    """Of each part. None for a single value."""
    if _is_column(batch):
        return [len(batch)]
    if isinstance(batch, Mapping | tuple | list):
        parts = batch.values() if isinstance(batch, Mapping) else batch
        return [length for part in parts if part is not None for length in _lengths(part)]
    return [None]


def _rows(batch: Any, count: int) -> list[Any]:
    if batch is None:
        return [None] * count
    if _is_column(batch):
        return [batch[row] for row in range(count)]
    if isinstance(batch, Mapping):
        by_key = {key: _rows(part, count) for key, part in batch.items()}
        return [{key: rows[row] for key, rows in by_key.items()} for row in range(count)]
    return list(zip(*(_rows(part, count) for part in batch), strict=True))
