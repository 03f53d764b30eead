"""One method on a model in memory: a trial with no study around it."""

import copy
import tempfile
import warnings
from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from search_spaces.domains import is_searched
from search_spaces.entries import read_space
from search_spaces.errors import InputError
from search_spaces.study import Study
from trainables.data import load_data
from trainables.data.arrays import as_inputs, as_labels
from trainables.data.dataset import Dataset, Inputs, Split
from trainables.data.torch_datasets import as_pair, read_dataset, without_loader
from trainables.layers import evaluating
from trainables.methods import checked_own, find_method
from trainables.methods.base import Pruned
from trainables.models.inputs import first_form_that_works, normalized_for
from trainables.models.origin import Origin
from trainables.models.own import adopt, outputs_of, release
from trainables.outcome import NoResult, Outcome
from trainables.pipeline import prune_and_finetune
from trainables.seeds import seeded_generator
from trainables.task import Task
from trainables.training.checkpoints import Checkpointer

_WATCHED_SAMPLES = 256  # Training reports an accuracy after each epoch, which nobody reads here.


def prune_in_memory(
    model: nn.Module, study: Study, data: Any, own: Any, written: Mapping[str, Any]
) -> nn.Module:
    """`data` is None when the study names it. `own` is the user's method class, if they gave one."""
    dense, ((label, entry),) = adopt(model, "model"), study.methods.items()
    with tempfile.TemporaryDirectory(prefix="prunetune-") as cache:
        task = Task(study, _dataset(dense, data, study), Path(cache), Origin(partial(copy.deepcopy, dense)))
        kind, schema = checked_own(own, "method") if own else find_method(entry.method, task)
        space, paper = read_space(label, schema, dict(written), study.context), schema.first(study.context)
        if searched := [name for name in written if is_searched(space[name])]:
            raise InputError(f"{searched[0]}: give one value. To search several, use prunetune.run.")
        values = {name: paper[name] if is_searched(d) else d.grid()[0] for name, d in space.items()}
        method = kind(schema.model_validate(values), task, study.seeds[0], study.budgets[0])
        try:
            method.check()
            pruned = _result_of(prune_and_finetune(method, Outcome(), Checkpointer(None)))
        except NoResult as reason:
            raise InputError(f"{label}: {reason}") from None
    for note in task.notes + pruned.notes:
        warnings.warn(note, stacklevel=3)
    small, original = pruned.model, next(model.parameters())
    release(small)
    return small.to(original.device, original.dtype).train(model.training)


def _result_of(steps: Generator[None, None, Pruned]) -> Pruned:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def _dataset(model: nn.Module, data: Any, study: Study) -> Dataset:
    if data is None:
        _, named = first_form_that_works(load_data(study.data), lambda _: model)
        dataset = normalized_for(model, None, named, study.data)
    else:
        inputs, labels = _arrays(data)
        given = Split(
            inputs, np.zeros(len(inputs), dtype=np.int64) if labels is None else labels.astype(np.int64)
        )
        watched = given.sample(_WATCHED_SAMPLES, seeded_generator(0, "watched"))
        _, dataset = first_form_that_works(Dataset(given, watched, watched, (), ""), lambda _: model)
        if labels is None:
            with evaluating(model), torch.no_grad():
                predicted = torch.cat([model(x).argmax(dim=1) for x, _ in dataset.train.batches()])
            dataset = replace(dataset, train=replace(dataset.train, labels=predicted.numpy()))
    outputs, labels = outputs_of(model, dataset.example()).shape[1], dataset.train.labels
    if labels.min() < 0 or labels.max() >= outputs:
        raise InputError(
            f"data: its labels run from {labels.min()} to {labels.max()}, "
            f"but the model has {outputs} outputs. "
            "Number the classes from 0."
        )
    return replace(dataset, class_names=tuple(map(str, range(outputs))))


def _arrays(data: Any) -> tuple[Inputs, np.ndarray | None]:
    def array(values: Any) -> np.ndarray:
        if isinstance(values, torch.Tensor):
            return (values.float() if values.is_floating_point() else values).numpy(force=True)
        return np.asarray(values)

    inputs: Inputs
    if hasattr(data, "shape"):
        inputs, labels = as_inputs(array(data), "the inputs"), None
    elif isinstance(data, tuple | list) and len(data) == 2 and hasattr(data[0], "shape"):
        inputs, labels = as_inputs(array(data[0]), "the inputs"), as_labels(array(data[1]), "the labels")
    elif hasattr(dataset := without_loader(data), "__getitem__"):
        inputs, labels = read_dataset(dataset, lambda row: as_pair(dataset[row])[0], "the data")
    else:
        raise InputError(
            f"data: expected a Dataset, a DataLoader or (inputs, labels), got a {type(data).__name__}."
        )
    if len(inputs) == 0 or (
        labels is not None and (len(labels) != len(inputs) or labels.dtype.kind in "US" or (labels % 1).any())
    ):
        raise InputError(
            "data: give at least one input, and for each a label that is the number of its class."
        )
    return inputs, labels
