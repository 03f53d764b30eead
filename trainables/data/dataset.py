"""Labelled data in memory, cut into batches by indexing."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from search_spaces.errors import InputError

Batch = tuple[Tensor, Tensor]
Labelled = tuple[np.ndarray, np.ndarray]

EVALUATION_BATCH = 512


@dataclass(frozen=True)
class Split:
    """NumPy arrays in their stored type, so that all trials on a node share one copy."""

    inputs: np.ndarray
    labels: np.ndarray
    mean: float = 0.0
    std: float = 1.0

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray) -> Batch:
        inputs = torch.from_numpy(self.inputs[rows]).float()
        return inputs.sub_(self.mean).div_(self.std), torch.from_numpy(self.labels[rows])

    def batches(
        self, size: int = EVALUATION_BATCH, shuffle: torch.Generator | None = None
    ) -> Iterator[Batch]:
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


def make_dataset(train: Labelled, test: Labelled, val_fraction: float, split_seed: int) -> Dataset:
    """Hold out validation data, and standardise by what is left for training."""
    train, val = hold_out(train, val_fraction, split_seed)
    mean, std = float(train[0].mean(dtype=np.float64)), float(train[0].std(dtype=np.float64)) or 1.0
    splits = [Split(inputs, labels.astype(np.int64), mean, std) for inputs, labels in (train, val, test)]
    digest = hashlib.sha256()
    for split in splits:
        digest.update(repr((split.inputs.shape, split.inputs.dtype.str)).encode())
        digest.update(np.ascontiguousarray(split.inputs).data)
        digest.update(split.labels.data)
    classes = 1 + max(int(split.labels.max()) for split in splits)
    return Dataset(splits[0], splits[1], splits[2], classes, digest.hexdigest())


def hold_out(data: Labelled, fraction: float, seed: int) -> tuple[Labelled, Labelled]:
    """Split off the same share of every class."""
    inputs, labels = data
    # Not scikit-learn's splitter: stored studies need this split to stay the same in every version.
    shuffled = np.random.RandomState(seed).permutation(len(labels))
    held = np.zeros(len(labels), dtype=bool)
    for label in np.unique(labels):
        rows = shuffled[labels[shuffled] == label]
        count = round(len(rows) * fraction)
        if not 0 < count < len(rows):
            side = "validation" if count == 0 else "training"
            raise InputError(
                f"data.val_fraction: {fraction} leaves class {label} ({len(rows)} samples) with no {side} "
                "data. Move it toward 0.1."
            )
        held[rows[:count]] = True
    return (inputs[~held], labels[~held]), (inputs[held], labels[held])
