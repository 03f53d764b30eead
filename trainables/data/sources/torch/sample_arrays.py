"""One sample of a torch Dataset, as arrays."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image

from search_spaces.errors import InputError
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.runtime.nested import leaves, map_leaves

MAX_BYTES_IN_MEMORY = 2 << 30

_TARGET_KEYS = ("labels", "label")
_INDEX_PROBES = 4096


def as_sample(item: Any, task: str) -> tuple[Any, Any]:
    """The inputs and the target, from (input, target), (first, second, ..., target) or a dict.

    The target is None for inputs alone.
    """
    inputs, target = inputs_and_target(item)
    if inputs is None or isinstance(inputs, str | bytes):
        raise InputError(
            f"data: a sample's input is {inputs!r:.40}. Give each sample as (input, label), as a dict "
            "with the key `labels`, or as an input alone, with the input as numbers."
        )
    if has_parts(inputs) or (isinstance(item, tuple | list) and len(item) > 2):
        inputs = map_leaves(as_array, _each_as_parts(inputs))
        if texts := [leaf for leaf in leaves(inputs) if leaf.dtype.kind not in "biuf"]:
            raise InputError(f"data: a sample's input {texts[0].tolist()!r} is not numbers. Leave it out.")
    else:
        inputs = np.atleast_1d(as_array(inputs))
    if target is None:
        return inputs, None
    if task == CLASSIFICATION and not has_parts(target):  # Not through float32, which may round a number.
        return inputs, np.array(target.numpy(force=True) if isinstance(target, torch.Tensor) else target)
    if isinstance(target, Image.Image):  # A mask has no axis for its one channel.
        target = np.asarray(target)
    target = map_leaves(as_array, as_parts(target))
    if task == REGRESSION and all(leaf.dtype.kind in "biuf" and leaf.ndim < 2 for leaf in leaves(target)):
        target = np.hstack(leaves(target)).astype(np.float32)
    return inputs, target


def inputs_and_target(item: Any) -> tuple[Any, Any]:
    """Of a sample, or of whole arrays that are laid out like one. What it lacks is None."""
    if isinstance(item, Mapping):
        key = next((key for key in _TARGET_KEYS if key in item), None)
        return {name: part for name, part in item.items() if name != key} or None, key and item[key]
    if not isinstance(item, tuple | list):
        return item, None
    if len(item) < 2:
        return next(iter(item), None), None
    return item[0] if len(item) == 2 else tuple(item[:-1]), item[-1]


def ends_with_an_index(items: Any, task: str) -> bool:
    """Whether the samples are (input, target, index), and not two inputs and a target.

    An index, or a file's name, is never repeated. A quantity may not be either, but is less tightly packed.
    """
    seen: set[Any] = set()
    for row in np.unique(np.linspace(0, len(items) - 1, min(len(items), _INDEX_PROBES)).astype(int)).tolist():
        if not isinstance(item := items[row], tuple | list) or len(item) < 3 or has_parts(item[-1]):
            return False
        last = as_array(os.fspath(item[-1]) if isinstance(item[-1], os.PathLike) else item[-1])
        if last.size != 1 or last.dtype.kind not in "iuUS" or last.item() in seen:
            return False
        seen.add(last.item())
    if len(seen) < 2:
        return False
    return task == CLASSIFICATION or last.dtype.kind in "US" or max(seen) - min(seen) < 4 * len(items)


def has_parts(value: Any) -> bool:
    """Whether it holds several arrays. A list of plain numbers is one."""
    if isinstance(value, tuple | list):
        return any(isinstance(leaf, Image.Image) or getattr(leaf, "ndim", 0) > 0 for leaf in leaves(value))
    return isinstance(value, Mapping)


def as_parts(value: Any) -> Any:
    """With each list of plain numbers as one array, so that it counts as one leaf."""
    if has_parts(value):
        return _each_as_parts(value)
    return np.array(value) if isinstance(value, tuple | list) else value


def _each_as_parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: as_parts(part) for key, part in value.items()}
    return tuple(map(as_parts, value))


def as_array(value: Any) -> np.ndarray:
    """A copy: a Dataset may fill one buffer again and again."""
    if isinstance(value, torch.Tensor):
        value = (value.float() if value.is_floating_point() else value).numpy(force=True)
    if isinstance(value, Image.Image):
        value = np.atleast_3d(np.asarray(value)).transpose(2, 0, 1)
    array = np.array(value)
    return array.astype(np.float32, copy=False) if array.dtype.kind == "f" else array


def own_copy(item: Any) -> Any:
    """Of a sample or a batch as it is, since its source may fill one buffer again and again."""

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, torch.Tensor):
            return leaf.detach().to("cpu", copy=True)
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return map_leaves(copied, item)


def is_same(first: Any, second: Any) -> bool:
    """Of two samples, up to rounding."""
    ours, theirs = ([as_array(leaf) for leaf in leaves(sample)] for sample in (first, second))
    return len(ours) == len(theirs) and all(
        a.shape == b.shape and (np.allclose(a, b, atol=1e-6) if a.dtype.kind == "f" else np.array_equal(a, b))
        for a, b in zip(ours, theirs, strict=True)
    )


def shapes_in(item: Any) -> list[tuple[int, ...]]:
    return [tuple(getattr(leaf, "shape", ())) for leaf in leaves(item)]


def bytes_of(nested: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in leaves(nested))
