"""Data that is handed to `prunetune.prune`, in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from search_spaces.errors import InputError
from trainables.data.arrays import as_inputs
from trainables.data.dataset import Stored
from trainables.data.samples import as_parts, as_sample, has_parts, inputs_and_target
from trainables.data.targets import as_targets
from trainables.data.torch_datasets import read_dataset, without_loader
from trainables.nested import map_leaves


def read_given(data: Any, task: str) -> tuple[Stored, Any]:
    """The inputs, and their targets or None."""
    if hasattr(data, "shape"):
        inputs, targets = data, None
    elif isinstance(data, Mapping) or _is_arrays(data):
        inputs, targets = inputs_and_target(data)
    elif hasattr(dataset := without_loader(data), "__getitem__"):
        return read_dataset(dataset, lambda row: as_sample(dataset[row], task), "the data", task)
    else:
        inputs = None
    if inputs is None:
        raise InputError(
            f"data: expected a Dataset, a DataLoader or (inputs, labels), got a {type(data).__name__}."
        )
    stored = as_inputs(_arrays(inputs), "the inputs")
    targets = None if targets is None else as_targets(_arrays(targets), "the labels", task)
    if len(stored) == 0 or (targets is not None and len(targets) != len(stored)):
        raise InputError("data: give at least one input, and one label for each.")
    return stored, targets


def _is_arrays(data: Any) -> bool:
    """(inputs, labels), and not a list of samples."""
    if not isinstance(data, tuple | list) or len(data) < 2:
        return False
    if hasattr(data[0], "shape"):
        return len(data) == 2 or isinstance(data, tuple)
    return len(data) == 2 and has_parts(data[0]) and (isinstance(data, tuple) or hasattr(data[1], "shape"))


def _arrays(nested: Any) -> Any:
    def array(values: Any) -> np.ndarray:
        if isinstance(values, torch.Tensor):
            return (values.float() if values.is_floating_point() else values).numpy(force=True)
        return np.asarray(values)

    return map_leaves(array, as_parts(nested))
