"""Inputs and their targets, cut into batches by indexing."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from trainables.batches import Batch, Inputs
from trainables.data.bundle import Bundle
from trainables.data.stored_images import StoredImages
from trainables.data.streamed import Streamed
from trainables.data.tokens import Tokens
from trainables.nested import map_leaves
from trainables.user_code import UserCode

Stored = np.ndarray | Bundle | StoredImages | Streamed
StoredT = TypeVar("StoredT", bound=Stored)
Scale = float | Tensor  # One number, or one for each channel or column.

EVALUATION_BATCH = 512

_TORCH_TYPES = {"f": torch.float32, "i": torch.int64, "u": torch.int64, "b": torch.bool}
_BATCH_VALUES = 1 << 22  # Large images come in smaller batches.
_BATCH_TOKENS = 1 << 12


@dataclass(frozen=True)
class Split:
    """Inputs in their stored type, so that all trials on a node share one copy."""

    inputs: Stored
    targets: np.ndarray | Bundle
    mean: Scale = 0.0
    std: Scale = 1.0
    tokens: bool = False  # Whole numbers that a model looks up, and that must stay as they are.
    packed: bool = False  # Whether the model takes its several inputs as one tuple or dict.
    device: torch.device | None = None  # Of its batches.
    weights: np.ndarray | None = None  # How often a shuffled epoch draws each sample, where they differ.

    def __len__(self) -> int:
        return len(self.targets)

    def on(self, device: torch.device) -> "Split":
        mean, std = (each.to(device) if isinstance(each, Tensor) else each for each in (self.mean, self.std))
        return replace(self, mean=mean, std=std, device=device)

    def take(self, rows: np.ndarray) -> Batch:
        read = self.inputs.samples(rows) if isinstance(self.inputs, Streamed) else (self.inputs[rows], None)
        return self._batch(read, rows)

    def sample(self, count: int, generator: torch.Generator) -> "Split":
        """At most `count` of the samples, in a random order."""
        return replace(self.of_rows(self._drawn(generator)[:count]), weights=None)

    def calibration_rows(self, count: int, generator: torch.Generator) -> np.ndarray:
        """At most `count`, at random. Long texts are likelier: a short one shows little of attention."""
        if not isinstance(self.inputs, Tokens):
            return self._drawn(generator)[:count]
        chances = self.inputs.lengths**2.0 * (1 if self.weights is None else self.weights)
        return torch.multinomial(
            torch.from_numpy(chances), min(count, len(self)), generator=generator
        ).numpy()

    def of_rows(self, rows: np.ndarray) -> "Split":
        weights = None if self.weights is None else self.weights[rows]
        return replace(
            self, inputs=subset(self.inputs, rows), targets=subset(self.targets, rows), weights=weights
        )

    def fitting(self, size: int) -> int:
        """`size`, or less where a batch of so many inputs would take too much memory."""
        if isinstance(self.inputs, Tokens):
            return max(2, min(size, _BATCH_TOKENS // int(self.inputs.lengths.max())))
        return max(2, min(size, _BATCH_VALUES // math.prod(self.inputs.shape[1:])))

    def batches(self, size: int | None = None, shuffle: torch.Generator | None = None) -> Iterator[Batch]:
        return self.read(self.parts(size or self.fitting(EVALUATION_BATCH), shuffle))

    def parts(
        self, size: int, shuffle: torch.Generator | None = None, most: int | None = None
    ) -> list[np.ndarray]:
        """The rows of each batch."""
        rows = (np.arange(len(self)) if shuffle is None else self._drawn(shuffle))[:most]
        parts = np.split(rows, range(size, size * _batch_count(len(rows), size), size))
        return self.inputs.by_length(parts, shuffle) if isinstance(self.inputs, Tokens) else parts

    def in_row_order(self, values: Any) -> Any:
        """Of values that were joined over `batches()`, which takes texts by their length."""
        if not isinstance(self.inputs, Tokens):
            return values
        places = torch.from_numpy(np.concatenate(self.parts(len(self)))).argsort()
        return map_leaves(lambda each: each[places], values)

    def typical(self, count: int) -> Batch:
        """The first samples, or texts of the median length at most. They are repeated if they are too few."""
        tokens = self.inputs if isinstance(self.inputs, Tokens) else None
        return self.take(tokens.typical_rows(count) if tokens else np.arange(count) % len(self))

    def read(self, parts: list[np.ndarray]) -> Iterator[Batch]:
        if isinstance(self.inputs, Streamed):
            return map(self._batch, self.inputs.stream(parts), parts)
        return map(self.take, parts)

    def batch_count(self, size: int) -> int:
        return _batch_count(len(self), size)

    def _drawn(self, generator: torch.Generator) -> np.ndarray:
        if self.weights is None:
            return torch.randperm(len(self), generator=generator).numpy()
        return torch.multinomial(torch.tensor(self.weights), len(self), True, generator=generator).numpy()

    def _batch(self, read: tuple[Any, Any], rows: np.ndarray) -> Batch:
        raw, streamed_targets = read
        targets = map_leaves(
            self._as_given, self.targets[rows] if streamed_targets is None else streamed_targets
        )
        if not isinstance(raw, np.ndarray):
            several = map_leaves(self._one_of_several, raw)
            return (several,) if self.packed else several, targets
        inputs = torch.from_numpy(raw).to(self.device)
        if self.tokens:
            return inputs.long(), targets
        floats = inputs.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        return floats.sub_(self.mean).div_(self.std), targets

    def _one_of_several(self, raw: np.ndarray) -> Tensor:
        """Bytes are pixels."""
        return torch.from_numpy(raw).to(self.device).float() if raw.dtype == np.uint8 else self._as_given(raw)

    def _as_given(self, raw: np.ndarray) -> Tensor:
        return torch.from_numpy(raw).to(self.device, _TORCH_TYPES[raw.dtype.kind])


@dataclass(frozen=True)
class Dataset:
    """The three splits, and what the study should remember of where they came from."""

    train: Split
    val: Split
    test: Split
    fingerprint: str
    class_names: tuple[str, ...] = ()
    target_names: tuple[str, ...] = ()  # For regression.
    reading: dict[str, Any] = field(default_factory=dict)  # How a file becomes an input, for an export.
    notes: tuple[str, ...] = ()
    code: UserCode | None = None  # The factory.
    channels_last: bool = True  # Whether the model can take images in that memory layout.
    unlabelled: tuple[str, ...] = ()  # The splits that came without targets, for the model to give them.
    tokenizer_files: dict[str, bytes] = field(default_factory=dict)  # By name, to ship with a model.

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

    @property
    def has_several_inputs(self) -> bool:
        """Or one that is given by its name. They reach the model as they are, with no normalisation."""
        return not isinstance(self.train.inputs[np.arange(1)], np.ndarray)

    @property
    def has_free_length(self) -> bool:
        return isinstance(self.train.inputs, Tokens)

    def example_batch(self) -> Batch:
        """A few real samples, for tracing and checking a model."""
        return self.train.typical(min(4, len(self.train)))

    def example(self) -> Inputs:
        return self.example_batch()[0]

    @property
    def splits(self) -> dict[str, Split]:
        return {"train": self.train, "val": self.val, "test": self.test}

    def with_splits(self, change: Callable[[Split], Split]) -> "Dataset":
        return replace(self, train=change(self.train), val=change(self.val), test=change(self.test))

    def with_notes(self, *notes: str) -> "Dataset":
        return replace(self, notes=(*self.notes, *notes))


def _batch_count(samples: int, size: int) -> int:
    # A last sample on its own joins the batch before it: BatchNorm cannot train on one.
    full, rest = divmod(samples, size)
    return max(1, full + (rest > 1))


def subset(stored: StoredT, chosen: np.ndarray) -> StoredT:
    return cast(StoredT, stored[chosen] if isinstance(stored, np.ndarray) else stored.subset(chosen))
