"""Labelled data, cut into batches by indexing."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from search_spaces.data import DataSpec
from search_spaces.errors import InputError
from trainables.data.stored_images import StoredImages

Batch = tuple[Tensor, Tensor]
Inputs = np.ndarray | StoredImages
Labelled = tuple[Inputs, np.ndarray]

EVALUATION_BATCH = 512

_BATCH_VALUES = 1 << 22  # Large images come in smaller batches.
_TEST_FRACTION = 0.2
_STORED_SAMPLE = 2000  # Images that stand for a stored set when it is normalised.


@dataclass(frozen=True)
class Source:
    """Data as it was published. A split that it lacks is held out of `train`."""

    train: Labelled
    test: Labelled | None = None
    val: Labelled | None = None


@dataclass(frozen=True)
class Split:
    """Inputs in their stored type, so that all trials on a node share one copy."""

    inputs: Inputs
    labels: np.ndarray
    mean: float = 0.0
    std: float = 1.0

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray) -> Batch:
        inputs = torch.from_numpy(self.inputs[rows]).float()
        return inputs.sub_(self.mean).div_(self.std), torch.from_numpy(self.labels[rows])

    def sample(self, count: int, chance: torch.Generator) -> "Split":
        """At most `count` of the samples, in a random order."""
        rows = torch.randperm(len(self), generator=chance)[:count].numpy()
        return replace(self, inputs=_subset(self.inputs, rows), labels=self.labels[rows])

    def fitting(self, size: int) -> int:
        """`size`, or less where a batch of so many inputs would take too much memory."""
        return max(2, min(size, _BATCH_VALUES // math.prod(self.inputs.shape[1:])))

    def batches(self, size: int | None = None, shuffle: torch.Generator | None = None) -> Iterator[Batch]:
        size = size or self.fitting(EVALUATION_BATCH)
        rows = (
            np.arange(len(self)) if shuffle is None else torch.randperm(len(self), generator=shuffle).numpy()
        )
        count = self.batch_count(size)
        for index in range(count):
            yield self.take(rows[index * size : (index + 1) * size if index < count - 1 else None])

    def batch_count(self, size: int) -> int:
        # A last sample on its own joins the batch before it: BatchNorm cannot train on one.
        full, rest = divmod(len(self), size)
        return max(1, full + (rest > 1))


@dataclass(frozen=True)
class Dataset:
    train: Split
    val: Split
    test: Split
    classes: int
    fingerprint: str

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.train.inputs.shape[1:]

    def example(self) -> Tensor:
        """A few real inputs, for tracing and checking a model."""
        return self.train.take(np.arange(min(4, len(self.train))))[0]


def make_dataset(source: Source, spec: DataSpec) -> Dataset:
    """Hold out what is missing, and normalise by what is left for training."""
    train, test, val = source.train, source.test, source.val
    if test is None:
        train, test = hold_out(train, _TEST_FRACTION, seed=0, key="data")  # The same in every study.
    if val is None:
        train, val = hold_out(train, spec.val_fraction, spec.split_seed)
    if spec.train_fraction < 1:
        _, train = hold_out(train, spec.train_fraction, spec.split_seed, key="data.train_fraction")

    mean, std = _normalization(train[0], spec.normalize)
    splits = [Split(inputs, labels.astype(np.int64), mean, std) for inputs, labels in (train, val, test)]
    digest = hashlib.sha256(spec.normalize.encode())
    for split in splits:
        digest.update(repr(split.inputs.shape).encode())
        if isinstance(split.inputs, StoredImages):
            digest.update(split.inputs.digest.encode() + split.inputs.rows.tobytes())
        else:
            digest.update(np.ascontiguousarray(split.inputs).data)
        digest.update(split.labels.data)
    classes = 1 + max(int(split.labels.max()) for split in splits)
    return Dataset(splits[0], splits[1], splits[2], classes, digest.hexdigest())


def hold_out(
    data: Labelled, fraction: float, seed: int, key: str = "data.val_fraction"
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
            raise InputError(
                f"{key}: {fraction} leaves class {label} ({len(rows)} samples) with none on one side of the "
                "split. Move the fraction toward 0.5, or add samples."
            )
        held[rows[:count]] = True
    return (_subset(inputs, ~held), labels[~held]), (_subset(inputs, held), labels[held])


def _subset(inputs: Inputs, chosen: np.ndarray) -> Inputs:
    return inputs.subset(chosen) if isinstance(inputs, StoredImages) else inputs[chosen]


def _normalization(inputs: Inputs, how: str) -> tuple[float, float]:
    if isinstance(inputs, StoredImages):
        inputs = inputs[np.arange(0, len(inputs.rows), math.ceil(len(inputs.rows) / _STORED_SAMPLE))]
    if how == "unit":
        return float(inputs.min()), float(inputs.max()) - float(inputs.min()) or 1.0
    return float(inputs.mean(dtype=np.float64)), float(inputs.std(dtype=np.float64)) or 1.0
