"""Fitting the model, data and task that are handed to `prunetune.prune`. The model stays as it is."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from search_spaces.errors import InputError, counted
from search_spaces.metrics import CLASSIFICATION, METRICS, REGRESSION
from search_spaces.prune_arguments import PruneArguments
from trainables.batches import forward
from trainables.data import load_data
from trainables.data.dataset import Dataset, Split
from trainables.data.given import read_given
from trainables.data.splitting import numbered_targets
from trainables.layers import evaluating
from trainables.models.inputs import first_form_that_works, normalized_for
from trainables.models.outputs import best_reading, classification_for, regressions_for
from trainables.models.own import output_width
from trainables.objectives.base import TaskObjective
from trainables.objectives.own import OwnObjective
from trainables.seeds import seeded_generator

_WATCHED_SAMPLES = 256  # Training reports a score after each epoch, which nobody reads here.


def fit_to_model(
    model: nn.Module, arguments: PruneArguments, given: Any, own: OwnObjective | None
) -> tuple[Dataset, TaskObjective]:
    task, labelled = arguments.task or "", True
    if arguments.data:
        data = load_data(arguments.data, task)
    else:
        inputs, targets = read_given(given, task)
        labelled, split = (
            targets is not None,
            Split(inputs, np.zeros(len(inputs)) if targets is None else targets),
        )
        data = Dataset(split, split, split, "")
    _, data = first_form_that_works(data, lambda _: model)

    candidates: list[TaskObjective]
    if own:
        if not labelled:
            raise InputError(
                "data: your objective needs targets. Pass (inputs, targets), or a Dataset of them."
            )
        candidates = [own]
    elif task == CLASSIFICATION:
        data, candidates = _as_classification(model, data, labelled)
    else:
        data, candidates = _as_regression(model, data, labelled)
    if arguments.data:
        data = normalized_for(model, candidates, None, data, arguments.data)
    else:
        data = replace(data, val=data.train.sample(_WATCHED_SAMPLES, seeded_generator(0, "watched")))
    if own:
        own.require_fit(model, data)
    return best_reading(model, candidates, data)


def _as_classification(
    model: nn.Module, data: Dataset, labelled: bool
) -> tuple[Dataset, list[TaskObjective]]:
    outputs = output_width(model, data.example())
    data = replace(data, class_names=tuple(map(str, range(max(outputs, 2)))))
    objective, notes = classification_for(model, data, "accuracy")
    if labelled:
        labels = np.asarray(data.train.targets)
    else:
        labels = objective.class_scores(_outputs_for_all(model, data.train)).argmax(dim=1).numpy()
    if labels.dtype.kind in "US" or (labels % 1).any():
        raise InputError(
            'data: each label must be the number of its class. For quantities, pass task="regression".'
        )
    if labels.min() < 0 or labels.max() >= data.classes:
        remedy = "Number the classes from 0."
        if outputs == 1:
            remedy = 'One logit takes the labels 0 and 1. For quantities, pass task="regression".'
        raise InputError(
            f"data: its labels run from {labels.min()} to {labels.max()}, but the model has "
            f"{counted(outputs, 'output')}. {remedy}"
        )
    if outputs == 1 and not labelled:  # Nothing shows that it is a classifier at all.
        data = replace(data, notes=(*data.notes, f'{notes[0]} If it is a quantity, pass task="regression".'))
    return replace(data, train=replace(data.train, targets=labels.astype(np.int64))), [objective]


def _as_regression(model: nn.Module, data: Dataset, labelled: bool) -> tuple[Dataset, list[TaskObjective]]:
    outputs, metric = output_width(model, data.example()), next(iter(METRICS[REGRESSION]))
    if not labelled:
        own_outputs = _outputs_for_all(model, data.train).reshape(-1, outputs).numpy()
        data = replace(data, train=replace(data.train, targets=own_outputs))
    if (columns := data.train.targets.shape[1]) != outputs:
        raise InputError(
            f"data: it has {counted(columns, 'target')}, but the model has {counted(outputs, 'output')}. "
            "Give one target for each."
        )
    data = replace(data, target_names=data.target_names or numbered_targets(data.train))
    in_own_units, standardised = regressions_for(model, data, metric, trained=True)
    return data, [in_own_units, standardised] if labelled else [
        replace(in_own_units, starts_at_the_minimum=True)
    ]


@torch.no_grad()
def _outputs_for_all(model: nn.Module, split: Split) -> torch.Tensor:
    with evaluating(model):
        return torch.cat([forward(model, inputs) for inputs, _ in split.batches()])
