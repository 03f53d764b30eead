"""Targets for a trained model: labels as the numbers of its outputs, or the outputs themselves."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.errors import InputError, unknown
from search_spaces.reading.letter_case import spelt_as
from trainables.data.classes import ORDER_NOTE
from trainables.data.dataset import Dataset, Split
from trainables.data.splitting import numbered_targets
from trainables.layers.modes import evaluating
from trainables.objectives.base import TaskObjective
from trainables.runtime.batches import forward


def names_outputs(data: Dataset, outputs: int) -> bool:
    """Whether the classes' names are distinct numbers below `outputs`, so that each can mean one output."""
    numbers = {int(name) for name in data.class_names if name.isdecimal()}
    return len(numbers) == data.classes and all(number < outputs for number in numbers)


def with_a_class_for_each(data: Dataset, outputs: int) -> Dataset:
    """Give data that `names_outputs` a class for every output, also for those that it has no samples of."""
    named = {int(name): name for name in data.class_names}
    names = tuple(named.get(number, str(number)) for number in range(outputs))
    note = f"The labels are read as the numbers of {len(named):,} of the model's {outputs:,} outputs."
    return _renumbered(data, [*named] or [0], names).with_notes(*[note] * bool(named))


def matched_by_name(data: Dataset, labels: Sequence[str], must: bool) -> Dataset:
    """Give the data the model's `labels`, if they name all its classes. `must` refuses any other names."""
    own = [spelt_as(name, labels) for name in data.class_names]
    if labels and own and set(own) <= set(labels):
        return _renumbered(data, [*map(labels.index, own)], tuple(labels))
    if labels and must and not names_outputs(data, len(labels)):
        stray = next(name for name in own if name not in labels)
        raise InputError(
            f"data: for this model, it has an {unknown('class', stray, labels)} Use its labels or their "
            "numbers, list your own in its order in data.classes, or train it with train.epochs."
        )
    return data


def named_as(data: Dataset, labels: Sequence[str]) -> Dataset:
    """Classes that are only the numbers of a trained model's outputs get the names that it has for them."""
    numbers = [int(name) for name in data.class_names if name.isdecimal()]
    return replace(data, class_names=tuple(labels)) if labels and numbers == [*range(len(labels))] else data


def _renumbered(data: Dataset, numbers: list[int], names: tuple[str, ...]) -> Dataset:
    """The data with `names` as its classes. `numbers` has each old class's place among them."""
    return replace(
        data.with_splits(lambda split: replace(split, targets=np.array(numbers)[np.asarray(split.targets)])),
        class_names=names,
        fingerprint=hashlib.sha256(repr((data.fingerprint, names)).encode()).hexdigest(),
        notes=tuple(each for each in data.notes if not each.startswith(ORDER_NOTE)),
    )


def with_a_target_for_each(data: Dataset, outputs: int) -> Dataset:
    """Give each unlabelled split of a regression a blank target for each of the model's outputs."""
    blank = {
        name: replace(data.splits[name], targets=np.zeros((len(data.splits[name]), outputs), np.float32))
        for name in data.unlabelled
    }
    data = replace(data, **blank)  # type: ignore[arg-type]
    return replace(data, target_names=numbered_targets(data.train))


def labelled_by(model: nn.Module, data: Dataset, classifier: TaskObjective | None) -> Dataset:
    """The data with the model's own answers in place of its missing targets."""

    def labelled(split: Split) -> Split:
        outputs = _outputs_for_all(model, split)
        scores = classifier.class_scores(outputs) if classifier else None
        targets = outputs.reshape(len(split), -1).float() if scores is None else scores.argmax(dim=1)
        return replace(split, targets=targets.numpy())

    return replace(data, **{name: labelled(data.splits[name]) for name in data.unlabelled})  # type: ignore[arg-type]


@torch.no_grad()
def _outputs_for_all(model: nn.Module, split: Split) -> Tensor:
    with evaluating(model):
        return split.in_row_order(
            torch.cat([forward(model, inputs) for inputs, _ in split.tracked_batches("labelling")])
        )
