"""From data as it was published to three stratified splits."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from search_spaces.data import DataSpec
from search_spaces.errors import InputError, counted
from trainables.data.classes import number_classes
from trainables.data.dataset import Dataset, Inputs, Split, subset
from trainables.user_code import UserCode

Labelled = tuple[Inputs, np.ndarray]  # The labels are numbers or text.

_TEST_FRACTION = 0.2


@dataclass(frozen=True)
class Source:
    """A split that it lacks is held out of `train`."""

    train: Labelled
    test: Labelled | None = None
    val: Labelled | None = None
    names: Sequence[str] = ()  # What the labels 0, 1, ... stand for, if that is known.
    reading: dict[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    code: UserCode | None = None


def make_dataset(source: Source, spec: DataSpec) -> Dataset:
    """Not yet normalised."""
    given = {name: part for name in ("train", "val", "test") if (part := getattr(source, name)) is not None}
    for name, (inputs, labels) in given.items():
        _check_shape(name, inputs, labels, source.train[0])
    numbered, names, notes = number_classes(
        {name: labels for name, (_, labels) in given.items()}, source.names, spec.classes
    )
    parts = {name: (inputs, numbered[name]) for name, (inputs, _) in given.items()}

    if "test" not in parts:  # The same in every study.
        parts["train"], parts["test"] = hold_out(parts["train"], _TEST_FRACTION, 0, "data", names)
    if "val" not in parts:
        parts["train"], parts["val"] = hold_out(
            parts["train"], spec.val_fraction, spec.split_seed, names=names
        )
    if spec.train_fraction < 1:
        _, parts["train"] = hold_out(
            parts["train"], spec.train_fraction, spec.split_seed, "data.train_fraction", names
        )
    train, val, test = (Split(*parts[name]) for name in ("train", "val", "test"))
    fingerprint = _fingerprint([train, val, test], "unit" if spec.normalize == "unit" else "standard")
    return Dataset(train, val, test, names, fingerprint, source.reading, (*source.notes, *notes), source.code)


def hold_out(
    data: Labelled, fraction: float, seed: int, key: str = "data.val_fraction", names: Sequence[str] = ()
) -> tuple[Labelled, Labelled]:
    """Split off the same share of every class."""
    inputs, labels = data
    # Not scikit-learn's splitter: stored studies need this split to stay the same in every version.
    shuffled = np.random.RandomState(seed).permutation(len(labels))
    held = np.zeros(len(labels), dtype=bool)
    for label in np.unique(labels):
        rows = shuffled[labels[shuffled] == label]
        count = round(len(rows) * fraction)
        if not 0 < count < len(rows):
            few = f"class {names[label] if names else label} ({counted(len(rows), 'sample')})"
            if key == "data":
                raise InputError(f"data: {few} is too small to split. Add samples, or remove the class.")
            raise InputError(
                f"{key}: {fraction} leaves {few} with none on one side of the split. "
                "Move the fraction toward 0.5, or add samples."
            )
        held[rows[:count]] = True
    return (subset(inputs, ~held), labels[~held]), (subset(inputs, held), labels[held])


def _check_shape(name: str, inputs: Inputs, labels: np.ndarray, train: Inputs) -> None:
    if not 0 < len(inputs) == len(labels):
        raise InputError(
            f"data: the {name} split has {len(inputs)} inputs and {len(labels)} labels. "
            f"Give one label for each."
        )
    if inputs.shape[1:] != train.shape[1:]:
        raise InputError(
            f"data: the {name} inputs have the shape {inputs.shape[1:]}, but the training inputs "
            f"{train.shape[1:]}. Give them all one shape."
        )


def _fingerprint(splits: list[Split], salt: str) -> str:
    digest = hashlib.sha256(salt.encode())
    for split in splits:
        digest.update(repr(split.inputs.shape).encode())
        if isinstance(split.inputs, np.ndarray):
            digest.update(np.ascontiguousarray(split.inputs).data)
        else:
            digest.update(split.inputs.digest.encode() + split.inputs.rows.tobytes())
        digest.update(split.labels.data)
    return digest.hexdigest()
