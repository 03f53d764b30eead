"""From data as it was published to three splits."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from search_spaces.errors import InputError, counted
from search_spaces.records.facts import HeldInputs
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.data.bundle import Bundle, parts_of
from trainables.data.classes import number_classes
from trainables.data.dataset import SPLIT_TITLES, Dataset, HeldSamples, Split, Stored, probe_rows
from trainables.data.holding_out import NO_TIES, Ties, hold_out
from trainables.data.shared_samples import repeated_inputs
from trainables.data.targets import are_names, as_labels
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.user_code import UserCode

Labelled = tuple[Stored, Any]  # Inputs and their targets. Classes may be numbers or text, or None.

_TEST_FRACTION, _VAL_FRACTION = 0.2, 0.1
_SPLITS = ("train", "val", "test")
_HALVED = (
    "Half of the held-out samples are for validation and half for the test, since the given weights may have "
    "seen the training samples. If they have not, data.val_fraction takes validation from those."
)
_NO_TARGETS = (
    "data: its samples have no targets, and only trained weights could give them. Give each sample as "
    "(input, label) or as a dict with the key `labels`, or give model.weights."
)


@dataclass(frozen=True)
class Source:
    """Data as a reader found it. A split that it lacks is cut from another."""

    train: Labelled
    test: Labelled | None = None
    val: Labelled | None = None
    names: Sequence[str] = ()  # What the labels 0, 1, ... stand for, if that is known.
    reading: dict[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    code: UserCode | None = None
    target_names: Sequence[str] = ()
    weights: np.ndarray | None = None  # How often training draws each of its samples, where they differ.
    gaps: Sequence[str] = ()  # Errors, unless the model is trained and so needs no sample of every class.
    tokenizer_files: dict[str, bytes] = field(default_factory=dict)
    held: HeldInputs | None = None  # Where the user's arrays differ from `train`'s in type or layout.
    # From a split's name and rows to those samples as the user holds them, where its inputs are not that.
    as_held: Callable[[str, np.ndarray], HeldSamples] | None = None
    fill: Callable[[np.ndarray], "Fill"] | None = None  # From the training inputs to what fills empty cells.
    ties: Mapping[str, Ties] = field(default_factory=dict)  # By split: its samples' groups and times.
    columns: dict[str, str] = field(default_factory=dict)  # As in `Dataset`.
    spare_columns: Sequence[tuple[str, ...]] = ()


@dataclass(frozen=True)
class Fill:
    """What stands in for a table's empty cells."""

    inputs: np.ndarray | None  # What replaces NaN in each input. None if the data has no empty cell.
    by_column: dict[str, str | float]  # A value for every column, since new rows may have gaps in any.
    reading: dict[str, Any]

    def applied_to(self, inputs: np.ndarray) -> np.ndarray:
        return inputs if self.inputs is None else np.where(np.isnan(inputs), self.inputs, inputs)


def make_dataset(source: Source, spec: DataSpec, task: str, trained: bool = False) -> Dataset:
    """Number the classes, cut the missing splits and fill empty cells. The inputs are not yet normalised."""
    given = {name: part for name in _SPLITS if (part := getattr(source, name)) is not None}
    labelled = {name: part for name, part in given.items() if part[1] is not None}
    if not trained and source.gaps:
        raise InputError(source.gaps[0])
    if not trained and len(labelled) < len(given):
        raise InputError(_NO_TARGETS)
    for name, part in given.items():
        _check_shapes(name, part, source.train)
    targets, classes, notes = _targets(labelled, source, spec, task, trained)
    # Each split's inputs, its targets, and their rows in the given part that it comes from.
    parts: dict[str, Any] = {
        name: (inputs, targets.get(name, np.zeros(len(inputs), np.int64)), np.arange(len(inputs)))
        for name, (inputs, _) in given.items()
    }
    comes_from = {name: name if name in given else "train" for name in _SPLITS}

    @cache
    def ties_in(name: str) -> Ties:
        inputs = given[name][0]
        keys = np.arange(len(inputs)) if spec.allow_overlap else repeated_inputs(inputs)
        if copies := len(keys) - len(np.unique(keys)):
            notes.append(
                f"Equal inputs stay in one split: the data has {counted(copies, 'repeated sample')}."
            )
        return source.ties.get(name, NO_TIES).joined_by(keys)

    def split_off(fraction: float, seed: int, key: str, of: str = "train") -> tuple[Any, Any]:
        ties = NO_TIES if key == "data.train_fraction" else ties_in(of).of_rows(parts[of][2])
        return hold_out(parts[of], fraction, seed, key, classes * (of in labelled), trained, ties)

    if trained and spec.val_fraction is None and (held_out := _only_held_out_set(given)):
        parts["test"], parts["val"] = split_off(0.5, spec.split_seed, "data", held_out)
        comes_from |= {"val": held_out, "test": held_out}
        notes.append(_HALVED)
    if "test" not in parts:  # Its seed is fixed, so that every study has the same test split.
        parts["train"], parts["test"] = split_off(_TEST_FRACTION, 0, "data")
    if "val" not in parts:
        share = spec.val_fraction or _VAL_FRACTION
        parts["train"], parts["val"] = split_off(share, spec.split_seed, "data.val_fraction")
    if spec.train_fraction < 1:
        _, parts["train"] = split_off(spec.train_fraction, spec.split_seed, "data.train_fraction")
    splits, reading = [Split(*parts[name][:2]) for name in _SPLITS], source.reading
    if source.weights is not None:
        splits[0] = replace(splits[0], weights=source.weights[parts["train"][2]])
    held = source.held or HeldInputs.of(leaves(splits[0].inputs[np.arange(1)]))
    if source.fill:
        fill = source.fill(np.asarray(splits[0].inputs))
        reading, held = reading | fill.reading, held.model_copy(update={"fills": fill.by_column})
        splits = [replace(each, inputs=fill.applied_to(np.asarray(each.inputs))) for each in splits]

    train, val, test = splits
    fingerprint = _fingerprint(splits, "unit" if spec.normalize == "unit" else "standard")
    unlabelled = tuple(name for name in _SPLITS if comes_from[name] not in labelled)
    names = (tuple(source.target_names) or numbered_targets(train)) if task == REGRESSION else ()
    all_notes = (*source.notes, *notes)
    data = Dataset(
        train,
        val,
        test,
        fingerprint,
        classes,
        names,
        reading,
        all_notes,
        source.code,
        is_built_in=spec.name is not None,
        unlabelled=unlabelled,
        cut_from_training=tuple(name for name in ("val", "test") if comes_from[name] == "train"),
        tokenizer_files=source.tokenizer_files,
        held=held,
        held_probes=_as_held(source, comes_from["val"], parts["val"][2][probe_rows(len(val))]),
        columns=source.columns,
        spare_columns=tuple(source.spare_columns),
    )
    return data.with_cautions(*_shared_groups(source.ties), *_untrained_classes(data) * (not trained))


def _shared_groups(ties: Mapping[str, Ties]) -> list[str]:
    """Cautions on the groups that the user's own files share."""
    groups = {name: {*each.groups.tolist()} - {""} for name, each in ties.items() if each.groups is not None}
    return [
        f"data.group: the {SPLIT_TITLES[first]} and {SPLIT_TITLES[second]} files share "
        f"{counted(len(shared), 'group')}, such as {min(shared)!r}, which may flatter the scores."
        for first, second in combinations(groups, 2)
        if (shared := groups[first] & groups[second])
    ]


def _untrained_classes(data: Dataset) -> list[str]:
    """A caution on a class that a split by groups or by time has left out of training."""
    absent = np.setdiff1d(np.arange(data.classes), np.asarray(data.train.targets)) if data.classes else ()
    present = [n for n in absent if any(n in np.asarray(split.targets) for split in (data.val, data.test))]
    return [
        f"The class {data.class_names[n]!r} is held out whole, so no model can learn it." for n in present
    ]


def _as_held(source: Source, part: str, rows: np.ndarray) -> HeldSamples:
    """Some samples as the user holds them. Empty for streamed ones, which may differ at each reading."""
    if source.as_held:
        return source.as_held(part, rows)
    inputs = getattr(source, part)[0]
    return leaves(inputs[rows]) if isinstance(inputs, np.ndarray | Bundle) else ()


def _only_held_out_set(given: dict[str, Labelled]) -> str | None:
    """The name of the one set beside the training set, if there is just one and it can be halved."""
    others = [name for name in given if name != "train"]
    return others[0] if len(others) == 1 and len(given[others[0]][0]) > 1 else None


def _targets(
    labelled: dict[str, Labelled], source: Source, spec: DataSpec, task: str, trained: bool
) -> tuple[dict[str, Any], tuple[str, ...], list[str]]:
    """Each split's targets, any classes that they number, and what the user should be told."""
    targets = {name: values for name, (_, values) in labelled.items()}
    if task == CLASSIFICATION or spec.comes_in_classes or spec.classes or are_names(source.train[1]):
        labels = {name: as_labels(values, f"the {name} labels") for name, values in targets.items()}
        return number_classes(labels, source.names, spec.classes, trained)
    return targets, (), []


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
    count = math.prod(split.targets.shape[1:])
    return ("y",) if count == 1 else tuple(f"y{column}" for column in range(count))


def _check_shapes(name: str, part: Labelled, train: Labelled) -> None:
    inputs, targets = part
    if targets is not None and not 0 < len(inputs) == len(targets):
        raise InputError(
            f"data: the {name} split has {len(inputs)} inputs and {len(targets)} labels. Give one label for "
            "each."
        )
    for what, own, trained in zip(("inputs", "targets"), part, train, strict=True):
        if (
            own is not None
            and trained is not None
            and (shape := _sample_shape(own)) != (wanted := _sample_shape(trained))
        ):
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
            for part in parts_of(stored):
                if isinstance(part, np.ndarray):
                    digest.update(np.ascontiguousarray(part).reshape(-1).data)
                else:
                    digest.update(part.digest.encode() + part.rows.tobytes())
        digest.update(b"" if split.weights is None else split.weights.tobytes())
    return digest.hexdigest()
