"""What a Dataset or a loader yields, as arrays. An item is one sample or one batch."""

import os
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import torch

from search_spaces.errors import InputError
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.data.targets import are_names
from trainables.runtime.nested import leaves, map_leaves

_TARGET_KEYS = ("labels", "label")
_INDEX_PROBES = 4096


def as_arrays(value: Any) -> Any:
    """Turn each tensor, plain value and list of plain values into an array. PIL images and None stay."""
    if isinstance(value, Mapping):
        return {key: as_arrays(part) for key, part in value.items()}
    if has_parts(value):
        return tuple(map(as_arrays, value))
    if isinstance(value, torch.Tensor):  # NumPy lacks some of the narrow floats, such as bfloat16.
        is_narrow = value.is_floating_point() and value.element_size() < 4
        return (value.float() if is_narrow else value).numpy(force=True)
    if value is None or _is_image(value):
        return value
    try:
        return np.asarray(os.fspath(value) if isinstance(value, os.PathLike) else value)
    except ValueError:
        raise InputError(f"data: the rows of {value!r:.40} differ in length. Pad them all alike.") from None


def copied(item: Any) -> Any:
    """An item as arrays of their own, since its source may fill one buffer again and again."""
    arrays = tuple(map(as_arrays, item)) if isinstance(item, tuple | list) else as_arrays(item)
    return map_leaves(lambda leaf: leaf.copy(), arrays)


def has_parts(value: Any) -> bool:
    """Whether a value holds several arrays. A list of plain numbers is one array."""
    if isinstance(value, tuple | list):
        return any(_is_image(leaf) or getattr(leaf, "ndim", 0) > 0 for leaf in leaves(value))
    return isinstance(value, Mapping)


def inputs_and_target(item: Any) -> tuple[Any, Any]:
    """Divide (input, target), (first, second, ..., target), a dict or an input alone. Either may be None."""
    if isinstance(item, Mapping):
        key = next((key for key in _TARGET_KEYS if key in item), None)
        return {name: part for name, part in item.items() if name != key} or None, key and item[key]
    if not isinstance(item, tuple | list):
        return item, None
    if len(item) < 2:
        return next(iter(item), None), None
    return item[0] if len(item) == 2 else tuple(item[:-1]), item[-1]


def as_sample(item: Any, task: str) -> tuple[Any, Any]:
    """One sample's inputs and target, as they are stored. The target is None for inputs alone."""
    inputs, target = inputs_and_target(copied(item))
    if inputs is None or are_names(inputs):
        raise InputError(
            f"data: a sample's input is {np.asarray(inputs).tolist()!r:.40}. Give each sample as (input, "
            "label), as a dict with the key `labels`, or as an input alone, with the input as numbers."
        )
    inputs = map_leaves(_as_stored, inputs)
    if isinstance(inputs, np.ndarray):
        inputs = np.atleast_1d(inputs)
    elif texts := [leaf for leaf in leaves(inputs) if leaf.dtype.kind not in "biuf"]:
        raise InputError(f"data: a sample's input {texts[0].tolist()!r} is not numbers. Leave it out.")
    if _is_image(target):  # A mask has no axis for its one channel.
        target = np.asarray(target)
    if target is None or (task == CLASSIFICATION and not has_parts(target)):  # float32 may round a label.
        return inputs, target
    target = map_leaves(_as_stored, target)
    if task == REGRESSION and all(leaf.dtype.kind in "biuf" and leaf.ndim < 2 for leaf in leaves(target)):
        target = np.hstack(leaves(target)).astype(np.float32)
    return inputs, target


def ends_with_an_index(items: Any, task: str) -> bool:
    """Whether the samples are (input, target, index), and not two inputs and a target.

    An index, or a file's name, is never repeated. A quantity may not be either, but is less tightly packed.
    """
    seen: set[Any] = set()
    for row in np.unique(np.linspace(0, len(items) - 1, min(len(items), _INDEX_PROBES)).astype(int)).tolist():
        if not isinstance(item := items[row], tuple | list) or len(item) < 3 or has_parts(item[-1]):
            return False
        last = np.asarray(as_arrays(item[-1]))
        if last.size != 1 or last.dtype.kind not in "iuUS" or last.item() in seen:
            return False
        seen.add(last.item())
    if len(seen) < 2:
        return False
    return task == CLASSIFICATION or are_names(last) or max(seen) - min(seen) < 4 * len(items)


def could_be_a_batch(arrays: Any) -> bool:
    """Whether all the arrays of an item have a first axis, and of the same length."""
    return len(lengths := {shape[:1] for shape in shapes_in(arrays)}) == 1 and () not in lengths


def must_be_a_batch(arrays: Any, task: str) -> bool:
    """Whether an item's target has one axis too many for a sample of this task."""
    target = inputs_and_target(arrays)[1]
    if not isinstance(target, np.ndarray) or not could_be_a_batch(arrays) or len(target) < 2:
        return False
    one_hot = target.ndim == 1 and np.isin(target, (0, 1)).all() and target.sum() == 1
    return (task == CLASSIFICATION and not one_hot) or (task == REGRESSION and target.ndim > 1)


def unbatched(batch: Any, name: str) -> list[Any]:
    """The samples of a batch, as copies. `name` says in an error whose batch it is."""
    if isinstance(batch, tuple | list) and all(map(np.isscalar, batch)):
        return [*batch]
    shapes = shapes_in(arrays := copied(batch))
    if not could_be_a_batch(arrays):
        raise InputError(
            f"data: a batch of {name} has parts of the shapes {', '.join(map(str, shapes[:8]))}. Give each "
            "part the samples on its first axis."
        )
    return [map_leaves(itemgetter(row), arrays) for row in range(shapes[0][0])]


def is_same(first: Any, second: Any) -> bool:
    """Whether two samples are equal, up to rounding."""
    ours, theirs = ([*map(np.asarray, leaves(sample))] for sample in (first, second))
    return len(ours) == len(theirs) and all(
        a.shape == b.shape and (np.allclose(a, b, atol=1e-6) if a.dtype.kind == "f" else np.array_equal(a, b))
        for a, b in zip(ours, theirs, strict=True)
    )


def shapes_in(arrays: Any) -> list[tuple[int, ...]]:
    return [getattr(leaf, "shape", ()) for leaf in leaves(arrays)]


def bytes_of(arrays: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in leaves(arrays))


def _as_stored(leaf: Any) -> np.ndarray:
    """An image with its channels first, or an array with any floats as float32."""
    array = np.atleast_3d(np.asarray(leaf)).transpose(2, 0, 1) if _is_image(leaf) else leaf
    return array.astype(np.float32, copy=False) if array.dtype.kind == "f" else array


def _is_image(value: Any) -> bool:
    """Whether it is one of Pillow's images. A method of theirs tells, so that tensors need no Pillow."""
    return hasattr(value, "getbands")
