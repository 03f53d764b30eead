"""Inputs that are read as they are needed, through a DataLoader."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from trainables.seeds import seeded_everywhere

_MOST_READERS = 8


@dataclass(frozen=True)
class Streamed(Dataset[np.ndarray]):
    """Some rows of what `read` gives. Sending it to a worker sends no inputs."""

    read: Callable[[int], np.ndarray]
    rows: np.ndarray
    item_shape: tuple[int, ...]
    digest: str  # Of all that `read` gives.
    files: tuple[Path, ...] = ()  # A few of those that `read` opens, which a worker must see too.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.item_shape

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        chosen = self.rows[rows]
        # Random transforms then differ from epoch to epoch, as the batches do, and an epoch can be replayed.
        with seeded_everywhere(zlib.crc32(chosen.tobytes())):
            return np.stack([self.read(row) for row in chosen.tolist()])

    def subset(self, chosen: np.ndarray) -> "Streamed":
        return replace(self, rows=self.rows[chosen])

    def stream(self, batches: list[np.ndarray]) -> Iterator[np.ndarray]:
        """A trial with several cores reads ahead in other processes."""
        readers = min(torch.get_num_threads() - 1, _MOST_READERS, len(batches) // _MOST_READERS)
        # With a generator of its own, the loader leaves the trial's random numbers alone.
        loader = DataLoader(self, None, sampler=batches, num_workers=readers, generator=torch.Generator())
        return (np.asarray(batch) for batch in loader)
