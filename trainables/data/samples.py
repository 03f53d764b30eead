"""One sample of a torch Dataset, as arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image

from search_spaces.errors import InputError
from search_spaces.metrics import CLASSIFICATION, REGRESSION
from trainables.nested import leaves, map_leaves

_TARGET_KEYS = ("labels", "label")


def as_sample(item: Any, task: str) -> tuple[Any, Any]:
    """The inputs and the target, from (input, target), (first, second, ..., target) or a dict."""
    inputs, target = inputs_and_target(item)
    if inputs is None or target is None:
        found = (
            f"the keys {', '.join(map(str, item))}"
            if isinstance(item, Mapping)
            else f"a {type(item).__name__}"
        )
        raise InputError(
            f"data: each sample must be a pair (input, label), or a dict with the key `labels`; got {found}."
        )
    if has_parts(inputs) or (isinstance(item, tuple | list) and len(item) > 2):
        inputs = map_leaves(as_array, _each_as_parts(inputs))
        if texts := [leaf for leaf in leaves(inputs) if leaf.dtype.kind not in "biuf"]:
            raise InputError(f"data: a sample's input {texts[0].tolist()!r} is not numbers. Leave it out.")
    else:
        inputs = np.atleast_1d(as_array(inputs))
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
    if isinstance(item, tuple | list) and len(item) > 1:
        return item[0] if len(item) == 2 else tuple(item[:-1]), item[-1]
    return None, None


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
