"""Data that is handed to `prunetune.prune`, in memory."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from search_spaces.errors import InputError
from trainables.data.dataset import Dataset, Split
from trainables.data.sources.arrays import as_inputs
from trainables.data.sources.torch.datasets import INDEX_NOTE, SampleForm, read_samples
from trainables.data.sources.torch.items import as_arrays, ends_with_an_index, has_parts, inputs_and_target
from trainables.data.sources.torch.loaders import is_readable, samples_of
from trainables.data.splitting import Labelled
from trainables.data.targets import as_targets
from trainables.runtime.nested import map_leaves


def read_given(data: Any, task: str) -> Dataset:
    """Read arrays, a Dataset or an iterable as training data, which stands in for the other splits too."""
    weights = None
    if hasattr(data, "shape") or isinstance(data, Mapping) or _is_arrays(data):
        (inputs, targets), notes = _read_arrays(data, task)
    elif is_readable(data):
        form = SampleForm.of(samples := samples_of(data, "the data", task, training=True), task)
        inputs, targets = read_samples(samples, form, "the data", partial(form.read, samples.items))
        weights, notes = samples.weights, samples.notes + [INDEX_NOTE] * form.has_index
    else:
        raise InputError(
            f"data: expected a Dataset, a DataLoader or (inputs, labels), got a {type(data).__name__}."
        )
    split = Split(inputs, np.zeros(len(inputs), int) if targets is None else targets, weights=weights)
    dataset = Dataset(split, split, split, "", notes=tuple(notes))
    return replace(dataset, unlabelled=tuple(dataset.splits)) if targets is None else dataset


def _read_arrays(data: Any, task: str) -> tuple[Labelled, list[str]]:
    flat = isinstance(data, tuple) and len(data) > 2 and getattr(data[-1], "ndim", 0) == 1
    has_index = flat and ends_with_an_index([(None, None, each) for each in data[-1]], task)
    parts = inputs_and_target(data[:-1] if has_index else data)
    inputs, targets = (map_leaves(np.asarray, as_arrays(part)) for part in parts)
    if inputs is None:
        raise InputError("data: it holds no inputs. Give (inputs, labels), or inputs alone.")
    stored = as_inputs(inputs, "the inputs")
    targets = None if targets is None else as_targets(targets, "the labels", task)
    if len(stored) == 0 or (targets is not None and len(targets) != len(stored)):
        raise InputError("data: give at least one input, and one label for each.")
    return (stored, targets), [INDEX_NOTE] * has_index


def _is_arrays(data: Any) -> bool:
    """Whether the data is (inputs, labels), and not a list of samples."""
    if not isinstance(data, tuple | list) or len(data) < 2:
        return False
    if hasattr(data[0], "shape"):
        return len(data) == 2 or isinstance(data, tuple)
    return len(data) == 2 and has_parts(data[0]) and (isinstance(data, tuple) or hasattr(data[1], "shape"))
