"""From data as it was published to three splits."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from search_spaces.data import DataSpec
from search_spaces.errors import InputError, counted
from search_spaces.metrics import CLASSIFICATION, REGRESSION
from trainables.data.bundle import Bundle
from trainables.data.classes import number_classes
from trainables.data.dataset import Dataset, Split, Stored, subset
from trainables.data.targets import are_names, as_labels
from trainables.nested import leaves, map_leaves
from trainables.user_code import UserCode

Labelled = tuple[Stored, Any]  # Inputs and their targets. Classes may still be numbers or text.

_TEST_FRACTION = 0.2


@dataclass(frozen=True)
class Source:
    """Data as a loader found it. A split that it lacks is held out of `train`."""

    train: Labelled
    test: Labelled | None = None
    val: Labelled | None = None
    names: Sequence[str] = ()  # What the labels 0, 1, ... stand for, if that is known.
    reading: dict[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    code: UserCode | None = None
    target_names: Sequence[str] = ()


def make_dataset(source: Source, spec: DataSpec, task: str) -> Dataset:
    """Not yet normalised."""
    parts = {name: part for name in ("train", "val", "test") if (part := getattr(source, name)) is not None}
    for name, part in parts.items():
        _check_shapes(name, part, source.train)
    classes: tuple[str, ...] = ()
    notes: list[str] = []
    if task == CLASSIFICATION or spec.comes_in_classes or spec.classes or are_names(source.train[1]):
        numbered, classes, notes = number_classes(
            {name: as_labels(labels, f"the {name} labels") for name, (_, labels) in parts.items()},
            source.names,
            spec.classes,
        )
        parts = {name: (inputs, numbered[name]) for name, (inputs, _) in parts.items()}

    if "test" not in parts:  # The same in every study.
        parts["train"], parts["test"] = hold_out(parts["train"], _TEST_FRACTION, 0, "data", classes)
    if "val" not in parts:
        parts["train"], parts["val"] = hold_out(
            parts["train"], spec.val_fraction, spec.split_seed, "data.val_fraction", classes
        )
    if spec.train_fraction < 1:
        _, parts["train"] = hold_out(
            parts["train"], spec.train_fraction, spec.split_seed, "data.train_fraction", classes
        )
    train, val, test = (Split(*parts[name]) for name in ("train", "val", "test"))
    fingerprint = _fingerprint([train, val, test], "unit" if spec.normalize == "unit" else "standard")
    targets = (tuple(source.target_names) or numbered_targets(train)) if task == REGRESSION else ()
    all_notes = (*source.notes, *notes)
    return Dataset(train, val, test, fingerprint, classes, targets, source.reading, all_notes, source.code)


def stacked_into_one(data: Dataset) -> Iterator[Dataset]:
    """The data with each sample's like arrays, such as frames, as one input. Nothing if it has none."""
    first = data.train.inputs
    arrays = first.arrays if isinstance(first, Bundle) else None
    if isinstance(arrays, tuple) and all(
        isinstance(x, np.ndarray) and x.shape == arrays[0].shape for x in arrays
    ):
        one = data.with_splits(
            lambda split: replace(split, inputs=np.stack([*split.inputs[np.arange(len(split))]], 1))
        )
        yield replace(one, fingerprint=_fingerprint([*one.splits.values()], "standard"))


def numbered_targets(split: Split) -> tuple[str, ...]:
    """Names for the columns of regression targets that have none."""
    count = split.targets.shape[1]
    return ("y",) if count == 1 else tuple(f"y{column}" for column in range(count))


def hold_out(
    data: Labelled, fraction: float, seed: int, key: str, classes: Sequence[str]
) -> tuple[Labelled, Labelled]:
    """Split off the same share of every class. Without `classes`, of all samples together."""
    inputs, targets = data
    strata = targets if classes else np.zeros(len(targets), dtype=int)
    # Not scikit-learn's splitter: stored studies need this split to stay the same in every version.
    shuffled = np.random.RandomState(seed).permutation(len(strata))
    held = np.zeros(len(strata), dtype=bool)
    for stratum in np.unique(strata):
        rows = shuffled[strata[shuffled] == stratum]
        count = round(len(rows) * fraction)
        if not 0 < count < len(rows):
            raise InputError(_too_few(key, fraction, len(rows), classes[stratum] if classes else None))
        held[rows[:count]] = True
    return (subset(inputs, ~held), subset(targets, ~held)), (subset(inputs, held), subset(targets, held))


def _too_few(key: str, fraction: float, samples: int, of_class: str | None) -> str:
    few = f"{'the data' if of_class is None else f'class {of_class}'} ({counted(samples, 'sample')})"
    numeric = of_class is not None and of_class.lstrip("-").isdigit()
    hint = " If the target is a quantity, set `task: regression`." * numeric
    if key == "data":
        return (
            f"data: {few} is too small to split. Add samples{', or remove the class' * bool(of_class)}.{hint}"
        )
    return (
        f"{key}: {fraction} leaves {few} with none on one side of the split. "
        f"Move the fraction toward 0.5, or add samples.{hint}"
    )


def _check_shapes(name: str, part: Labelled, train: Labelled) -> None:
    inputs, targets = part
    if not 0 < len(inputs) == len(targets):
        raise InputError(
            f"data: the {name} split has {len(inputs)} inputs and {len(targets)} labels. Give one label for "
            "each."
        )
    for what, own, trained in zip(("inputs", "targets"), part, train, strict=True):
        if (shape := _sample_shape(own)) != (wanted := _sample_shape(trained)):
            raise InputError(
                f"data: the {name} {what} have the shape {shape}, but the training {what} {wanted}. "
                "Give them all one shape."
            )


def _sample_shape(stored: Stored) -> Any:
    return map_leaves(lambda array: array.shape[1:], stored[np.arange(1)])


def _fingerprint(splits: list[Split], salt: str) -> str:
    digest = hashlib.sha256(salt.encode())
    for split in splits:
        digest.update(repr(split.inputs.shape).encode())
        for stored in (split.inputs, split.targets):
            if isinstance(stored, Bundle):
                digest.update(repr(_sample_shape(stored)).encode())
            for part in leaves(stored.arrays if isinstance(stored, Bundle) else stored):
                if isinstance(part, np.ndarray):
                    digest.update(np.ascontiguousarray(part).reshape(-1).data)
                else:
                    digest.update(part.digest.encode() + part.rows.tobytes())
    return digest.hexdigest()
