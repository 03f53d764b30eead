"""Sequences of tokens, which each batch pads only to its own longest."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from search_spaces.records.facts import MASK
from trainables.data.bundle import Bundle
from trainables.runtime.nested import map_leaves

_IDS = "input_ids"
_SORTED_TOGETHER = 32  # So few batches are sorted by length together that each epoch still mixes anew.


@dataclass(frozen=True)
class Tokens(Bundle):
    """Tokenised texts: a dict of arrays that are padded on one side, as its `attention_mask` shows."""

    @staticmethod
    def could_hold(stored: Any) -> bool:
        arrays = stored.arrays if isinstance(stored, Bundle) else None
        mask = arrays.get(MASK) if isinstance(arrays, dict) else None
        if not isinstance(mask, np.ndarray) or mask.ndim != 2:
            return False
        from_the_start = mask if mask[:, 0].all() else mask[:, ::-1]
        unbroken = np.arange(mask.shape[1]) < mask.sum(axis=1)[:, None]
        return bool(from_the_start[:, 0].all()) and np.array_equal(from_the_start, unbroken)

    @cached_property
    def is_padded_on_the_left(self) -> bool:
        return not self.arrays[MASK][:, 0].all()

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.count_nonzero(self.arrays[MASK], axis=1)

    @property
    def median_length(self) -> int:
        return int(np.quantile(self.lengths, 0.5, method="higher"))

    def __getitem__(self, rows: np.ndarray) -> Any:
        padded, longest = self.arrays[MASK].shape[1:], self.lengths[rows].max()
        kept = slice(-longest, None) if self.is_padded_on_the_left else slice(longest)
        return {
            name: np.ascontiguousarray(each[rows, kept]) if _has_tokens(each, padded) else each[rows]
            for name, each in self.arrays.items()
        }

    def subset(self, chosen: np.ndarray) -> "Tokens":
        return Tokens(super().__getitem__(chosen))

    @property
    def is_padded_with_zeros(self) -> bool:
        """Whether it is padded as `padded_alike` pads, which knows nothing of the model."""
        ids = self.arrays.get(_IDS)
        is_aligned = ids is not None and ids.shape == self.arrays[MASK].shape
        return is_aligned and not self.is_padded_on_the_left and not ids[self.arrays[MASK] == 0].any()

    def padded_with(self, token: int, on_the_left: bool) -> "Tokens":
        """The same texts, which are padded on the right, with another token or side for their padding."""
        mask = self.arrays[MASK]
        arrays = self.arrays | {_IDS: np.where(mask == 0, token, self.arrays[_IDS])}
        if not on_the_left:
            return Tokens(arrays)
        moved = (
            np.arange(len(mask))[:, None],
            (np.arange(mask.shape[1]) + self.lengths[:, None]) % mask.shape[1],
        )
        return Tokens(
            {
                name: each[moved] if _has_tokens(each, mask.shape[1:]) else each
                for name, each in arrays.items()
            }
        )

    def typical_rows(self, count: int) -> np.ndarray:
        """The rows of a text of the median length and then of shorter ones, so that a batch has padding."""
        longest_first = np.argsort(-self.lengths, kind="stable")
        shorter = longest_first[self.lengths[longest_first] <= self.median_length]
        return shorter[np.linspace(0, len(shorter) // 2, count).astype(int)]

    def by_length(self, parts: list[np.ndarray], shuffle: torch.Generator | None) -> list[np.ndarray]:
        """Regroup the rows into batches of the same sizes, each with texts of about one length."""
        together, batches = len(parts) if shuffle is None else _SORTED_TOGETHER, []
        for start in range(0, len(parts), together):
            rows = np.concatenate(some := parts[start : start + together])
            ends = np.cumsum([*map(len, some)])
            batches += np.split(rows[np.argsort(self.lengths[rows], kind="stable")], ends[:-1])
        if shuffle is None:
            return batches
        *full, last = batches  # The last one may have another size, and stays last.
        return [*(full[number] for number in torch.randperm(len(full), generator=shuffle).tolist()), last]

    def of_equal_work(self, rows: np.ndarray, size: int, shuffle: torch.Generator) -> list[np.ndarray]:
        """Batches with about as many tokens as `size` texts of the median length, in a random order."""
        rows = rows[np.argsort(self.lengths[rows], kind="stable")]
        numbers = self.lengths[rows].cumsum() // (size * self.median_length)
        ends = [0]
        for end in (np.flatnonzero(np.diff(numbers)) + 1).tolist():
            ends += [end] if ends[-1] + 2 <= end <= len(rows) - 2 else []  # No batch has a single row.
        batches = np.split(rows, ends[1:])
        return [batches[number] for number in torch.randperm(len(batches), generator=shuffle).tolist()]


def padded_alike(samples: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Pad the samples' inputs with zeros up to the longest, if they all have an attention mask."""
    if not all(isinstance(inputs, dict) and np.ndim(inputs.get(MASK, 0)) == 1 for inputs, _ in samples):
        return samples
    longest = max(len(inputs[MASK]) for inputs, _ in samples)

    def padded(inputs: dict[str, Any]) -> dict[str, Any]:
        own = inputs[MASK].shape
        return map_leaves(
            lambda each: np.pad(each, (0, longest - own[0])) if each.shape == own else each, inputs
        )

    return [(padded(inputs), target) for inputs, target in samples]


def without_padding(values: Tensor, inputs: Any) -> Tensor:
    """Activations of [batch, tokens, ...] as a row for each real token. Any others stay as they are."""
    mask = inputs.get(MASK) if isinstance(inputs, dict) else None
    has_tokens = isinstance(mask, Tensor) and values.dim() > 2 and values.shape[:2] == mask.shape
    return values[mask != 0] if has_tokens else values


def _has_tokens(array: np.ndarray, padded: tuple[int, ...]) -> bool:
    return array.shape[1:2] == padded
