"""Inputs that are read as they are needed, through a DataLoader."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, default_convert

from trainables.data.bundle import stacked
from trainables.runtime.nested import map_leaves
from trainables.runtime.seeds import seeded_everywhere

_MOST_READERS = 16
_BATCHES_A_READER = 8  # Fewer would not pay for starting it.


@dataclass(frozen=True)
class Streamed:
    """Some rows of what `read` gives. Sending it to a worker sends no inputs."""

    read: Callable[[int], tuple[Any, Any]]  # A sample's inputs and its target.
    rows: np.ndarray
    item_shape: tuple[int, ...]
    digest: str  # Of all that `read` gives.
    keys: np.ndarray  # For each row of `read`, a number that equal inputs share.
    files: tuple[Path, ...] = ()  # A few of those that `read` opens, which a worker must see too.
    with_targets: bool = False  # A random transform may move a target with its input, as in segmentation.
    is_random: bool = False  # Whether a sample may differ each time that it is read.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.item_shape

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> Any:
        return self.samples(rows)[0]

    def samples(self, rows: np.ndarray) -> tuple[Any, Any]:
        """The inputs, and the targets or None."""
        chosen = self.rows[rows]
        # Random transforms then differ from epoch to epoch, as the batches do, and an epoch can be replayed.
        with seeded_everywhere(zlib.crc32(chosen.tobytes())):
            read = [self.read(row) for row in chosen.tolist()]
        return stacked([(inputs, target if self.with_targets else None) for inputs, target in read])

    def subset(self, chosen: np.ndarray) -> "Streamed":
        return replace(self, rows=self.rows[chosen])

    def stream(self, batches: list[np.ndarray]) -> Iterator[tuple[Any, Any]]:
        """A trial with several cores reads ahead in other processes."""
        readers = min(torch.get_num_threads() - 1, _MOST_READERS, len(batches) // _BATCHES_A_READER)
        rows: Any = batches
        # With a generator of its own, the loader leaves the trial's random numbers alone.
        loader = DataLoader(
            rows, None, collate_fn=self._shared, num_workers=readers, generator=torch.Generator()
        )
        return (map_leaves(np.asarray, batch) for batch in loader)

    def _shared(self, rows: Any) -> Any:
        """As tensors, which leave a reader through shared memory."""
        return default_convert(self.samples(rows))
