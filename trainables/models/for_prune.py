"""Making the data and objective of `prunetune.prune` agree with its model, which stays as it is."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from search_spaces.errors import InputError, counted
from search_spaces.sections.conditions import PruneArguments
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION, LANGUAGE, REGRESSION
from trainables.data.bundle import Bundle
from trainables.data.dataset import Dataset
from trainables.data.holding_out import first_alike
from trainables.data.shared_samples import repeated_inputs
from trainables.data.sources.torch.prune_data import read_given
from trainables.data.splitting import numbered_targets
from trainables.models.adapting.adoption import output_width
from trainables.models.adapting.columns import with_columns_for_weights
from trainables.models.adapting.inputs import first_form_that_works, normalized_for
from trainables.models.adapting.label_check.verdict import TEXT_ORDER_NOTE, check_labels, way_into_range
from trainables.models.adapting.labels import (
    matched_by_name,
    names_outputs,
    with_a_class_for_each,
    with_a_target_for_each,
)
from trainables.models.adapting.outputs import fit_objective
from trainables.models.for_language import language_for_prune
from trainables.models.loading.weights import ChannelValues, published_by_timm
from trainables.objectives.base import TaskObjective
from trainables.objectives.user_objective import OwnObjective
from trainables.runtime.seeds import seeded_generator
from trainables.runtime.user_code import blamed_on

_VALIDATION_SAMPLES = 256
_FEWEST_SAMPLES = 8  # With fewer, none is held out.
_ENOUGH_HELD_OUT = 16


def fit_to_model(
    model: nn.Module, arguments: PruneArguments, given: Any, own: OwnObjective | None, holds_out: bool
) -> tuple[Dataset, TaskObjective]:
    """The data as the model wants it, and the objective for both.

    `holds_out` says whether there may be a repair to judge, for which samples must be held out.
    """
    task, spec, published = arguments.task or "", arguments.data, None
    if task == LANGUAGE:
        return language_for_prune(model, spec, given)
    if spec:
        data, published = _read_as_a_study(model, spec, task)
    else:
        with blamed_on("data"):
            data = read_given(given, task)
        data = _with_validation(data, holds_out)
    _, data = first_form_that_works(data, lambda _: model)
    if task == CLASSIFICATION:
        outputs = output_width(model, data.example())
        data = _with_named_classes(data, outputs) if spec else _with_numbered_classes(model, data, outputs)
    elif task == REGRESSION:
        data = _with_columns(data, output_width(model, data.example()))
    data, objective = fit_objective(model, data, own or task, spec=spec, published=published)
    if not arguments.check_labels:
        return data, objective
    rescale = partial(normalized_for, model, published=published, data=data, spec=spec)
    verdict = check_labels(model, data, objective, spec, rescale, way_out="check_labels=False")
    if verdict.reordered:
        arguments = arguments.model_copy(update={"data": verdict.reordered})
        data, objective = fit_to_model(model, arguments, given, own, holds_out)
        return data.with_notes(TEXT_ORDER_NOTE), objective
    return data.with_cautions(*verdict.cautions), objective


def _read_as_a_study(model: nn.Module, spec: DataSpec, task: str) -> tuple[Dataset, ChannelValues | None]:
    """The data that `spec` names, and the normalisation that is published with the model."""
    # The readers of files need libraries that `prune` on tensors does without.
    from trainables.data.sources.loading import load_data
    from trainables.models.loading.hub import HubModel

    hub = HubModel.behind(model, spec)
    with blamed_on("data"):
        if hub is None:
            load, runs = (
                partial(load_data, task=task, trained=True),
                partial(first_form_that_works, build=lambda _: model),
            )
            return with_columns_for_weights(load(spec), spec, load, runs), published_by_timm(model)
        data = load_data(spec, task, trained=True, models_own=hub.preprocessing(spec))
    if task == CLASSIFICATION:
        data = matched_by_name(data, hub.config.labels, must=False)
    return data, hub.normalization()


def _with_validation(data: Dataset, holds_out: bool) -> Dataset:
    """Hold out a tenth, or up to a quarter of few samples. Others fill the split up, for its score."""
    total = len(data.train)
    count = min(max(total // 10, min(total // 4, _ENOUGH_HELD_OUT)), _VALIDATION_SAMPLES)
    count = count if holds_out and total >= _FEWEST_SAMPLES else 0
    rows = torch.randperm(total, generator=seeded_generator(0, "watched")).numpy()
    if count and isinstance(data.train.inputs, np.ndarray | Bundle):
        rows, count = _with_copies_together(rows, count, repeated_inputs(data.train.inputs)[rows])
    val = replace(data.train.of_rows(rows[: max(count, _VALIDATION_SAMPLES)]), weights=None)
    train = data.train.of_rows(np.sort(rows[count:])) if count else data.train
    return replace(data, train=train, val=val, test=val, held_out=count)


def _with_copies_together(rows: np.ndarray, count: int, keys: np.ndarray) -> tuple[np.ndarray, int]:
    """Move each row's copies behind it, and the count to where no copies are parted. It may become 0."""
    order = (firsts := first_alike(keys)).argsort(kind="stable")
    ends = np.append(0, np.flatnonzero(np.diff(firsts[order])) + 1)
    return rows[order], int(ends[np.abs(ends - count).argmin()])


def _with_named_classes(data: Dataset, outputs: int) -> Dataset:
    """Match the classes of data that was read from a file to the model's outputs."""
    classes = max(outputs, 2)
    if data.classes > classes:
        raise InputError(
            f"data: it has {data.classes} classes, but the model has {counted(outputs, 'output')}."
            + _remedy(outputs)
        )
    if data.classes == classes:
        return data
    if names_outputs(data, classes):
        return with_a_class_for_each(data, classes)
    note = (
        f"Nothing says which of the model's {classes} outputs the data's {data.classes} classes are, so the "
        "model labels the inputs itself. To use the labels, list all its classes in data.classes."
    )
    return replace(data, class_names=_numbers(classes), unlabelled=tuple(data.splits)).with_notes(note)


def _with_numbered_classes(model: nn.Module, data: Dataset, outputs: int) -> Dataset:
    labels, data = np.asarray(data.train.targets), replace(data, class_names=_numbers(max(outputs, 2)))
    if labels.dtype.kind in "US" or (labels % 1).any():
        raise InputError(
            'data: each label must be the number of its class. For quantities, pass task="regression".'
        )
    data = data.with_splits(lambda split: replace(split, targets=np.asarray(split.targets).astype(np.int64)))
    labels = np.concatenate([np.asarray(split.targets) for split in (data.train, data.val)])
    if labels.min() < 0 or labels.max() >= data.classes:
        raise InputError(
            f"data: its labels run from {labels.min()} to {labels.max()}, but the model has "
            f"{counted(outputs, 'output')}.{way_into_range(model, data, labels) or _remedy(outputs)}"
        )
    if outputs == 1 and data.unlabelled:  # Nothing shows that it is a classifier at all.
        data = data.with_notes('If the model\'s one output is a quantity, pass task="regression".')
    return data


def _remedy(outputs: int) -> str:
    one_logit = ' One logit takes the labels 0 and 1. For quantities, pass task="regression".'
    return one_logit if outputs == 1 else " Give it only its own classes, numbered from 0."


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _with_columns(data: Dataset, outputs: int) -> Dataset:
    if data.unlabelled:
        return with_a_target_for_each(data, outputs)
    if (columns := data.train.targets.shape[1]) != outputs:
        raise InputError(
            f"data: it has {counted(columns, 'target')}, but the model has {counted(outputs, 'output')}. "
            "Give one target for each."
        )
    return replace(data, target_names=data.target_names or numbered_targets(data.train))
