"""Labelled data, cut into batches by indexing."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trainables.data.stored_images import StoredImages
from trainables.data.streamed import Streamed
from trainables.user_code import UserCode

Batch = tuple[Tensor, Tensor]
Inputs = np.ndarray | StoredImages | Streamed
Scale = float | Tensor  # One number, or one for each channel or column.

EVALUATION_BATCH = 512

_BATCH_VALUES = 1 << 22  # Large images come in smaller batches.


@dataclass(frozen=True)
class Split:
    """Inputs in their stored type, so that all trials on a node share one copy."""

    inputs: Inputs
    labels: np.ndarray
    mean: Scale = 0.0
    std: Scale = 1.0
    tokens: bool = False  # Whole numbers that a model looks up, and that must stay as they are.
    device: torch.device | None = None  # Of its batches.

    def __len__(self) -> int:
        return len(self.labels)

    def on(self, device: torch.device) -> "Split":
        mean, std = (each.to(device) if isinstance(each, Tensor) else each for each in (self.mean, self.std))
        return replace(self, mean=mean, std=std, device=device)

    def take(self, rows: np.ndarray) -> Batch:
        return self._batch(self.inputs[rows], rows)

    def sample(self, count: int, generator: torch.Generator) -> "Split":
        """At most `count` of the samples, in a random order."""
        rows = torch.randperm(len(self), generator=generator)[:count].numpy()
        return replace(self, inputs=subset(self.inputs, rows), labels=self.labels[rows])

    def fitting(self, size: int) -> int:
        """`size`, or less where a batch of so many inputs would take too much memory."""
        return max(2, min(size, _BATCH_VALUES // math.prod(self.inputs.shape[1:])))

    def batches(self, size: int | None = None, shuffle: torch.Generator | None = None) -> Iterator[Batch]:
        size = size or self.fitting(EVALUATION_BATCH)
        rows = (
            np.arange(len(self)) if shuffle is None else torch.randperm(len(self), generator=shuffle).numpy()
        )
        parts = np.split(rows, range(size, size * self.batch_count(size), size))
        if isinstance(self.inputs, Streamed):
            return map(self._batch, self.inputs.stream(parts), parts)
        return map(self.take, parts)

    def batch_count(self, size: int) -> int:
        # A last sample on its own joins the batch before it: BatchNorm cannot train on one.
        full, rest = divmod(len(self), size)
        return max(1, full + (rest > 1))

    def _batch(self, raw: np.ndarray, rows: np.ndarray) -> Batch:
        inputs, labels = (torch.from_numpy(each).to(self.device) for each in (raw, self.labels[rows]))
        if self.tokens:
            return inputs.long(), labels
        floats = inputs.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        return floats.sub_(self.mean).div_(self.std), labels


@dataclass(frozen=True)
class Dataset:
    train: Split
    val: Split
    test: Split
    class_names: tuple[str, ...]
    fingerprint: str
    reading: dict[str, Any] = field(default_factory=dict)  # How a file becomes an input, for an export.
    notes: tuple[str, ...] = ()
    code: UserCode | None = None  # The factory.
    channels_last: bool = True  # Whether the model can take images in that memory layout.

    @property
    def classes(self) -> int:
        return len(self.class_names)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.train.inputs.shape[1:]

    @property
    def normalization(self) -> dict[str, Any]:
        """As numbers, or as nested lists that broadcast over one input."""
        scales = {"mean": self.train.mean, "std": self.train.std}
        return {name: value if isinstance(value, float) else value.tolist() for name, value in scales.items()}

    def example(self) -> Tensor:
        """A few real inputs, for tracing and checking a model."""
        return self.train.take(np.arange(min(4, len(self.train))))[0]

    @property
    def splits(self) -> dict[str, Split]:
        return {"train": self.train, "val": self.val, "test": self.test}

    def with_splits(self, change: Callable[[Split], Split]) -> "Dataset":
        return replace(self, train=change(self.train), val=change(self.val), test=change(self.test))


def subset(inputs: Inputs, chosen: np.ndarray) -> Inputs:
    return inputs[chosen] if isinstance(inputs, np.ndarray) else inputs.subset(chosen)
