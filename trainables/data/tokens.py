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

_SORTED_TOGETHER = 32  # So few batches are sorted by length together that each epoch still mixes anew.


@dataclass(frozen=True)
class Tokens(Bundle):
    """Tokenised texts: a dict of arrays that are padded on the right, as its `attention_mask` shows."""

    @staticmethod
    def could_hold(stored: Any) -> bool:
        arrays = stored.arrays if isinstance(stored, Bundle) else None
        mask = arrays.get(MASK) if isinstance(arrays, dict) else None
        if not isinstance(mask, np.ndarray) or mask.ndim != 2:
            return False
        padded_on_the_right = np.arange(mask.shape[1]) < mask.sum(axis=1)[:, None]
        return bool(mask[:, 0].all()) and np.array_equal(mask, padded_on_the_right)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.count_nonzero(self.arrays[MASK], axis=1)

    @property
    def median_length(self) -> int:
        return int(np.quantile(self.lengths, 0.5, method="higher"))

    def __getitem__(self, rows: np.ndarray) -> Any:
        padded, longest = self.arrays[MASK].shape[1:], self.lengths[rows].max()
        return {
            name: np.ascontiguousarray(each[rows, :longest]) if _has_tokens(each, padded) else each[rows]
            for name, each in self.arrays.items()
        }

    def subset(self, chosen: np.ndarray) -> "Tokens":
        return Tokens(super().__getitem__(chosen))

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
