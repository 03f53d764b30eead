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
_BATCHES_A_READER = 8  # Fewer batches would not pay for starting a reader.


@dataclass(frozen=True)
class Streamed:
    """Inputs that `read` gives row by row as they are needed. Sending this to a worker sends no inputs."""

    read: Callable[[int], tuple[Any, Any]]  # From a row to its inputs and its target.
    rows: np.ndarray
    item_shape: tuple[int, ...]
    digest: str  # A hash of all that `read` gives.
    keys: np.ndarray  # For each row of `read`, a number that equal inputs share.
    files: tuple[Path, ...] = ()  # A few of the files that `read` opens, which a worker must see too.
    with_targets: bool = False  # Whether targets are read anew too, as a mask that is cropped at random.
    is_random: bool = False  # Whether a sample may differ each time that it is read.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.item_shape

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> Any:
        return self.samples(rows)[0]

    def samples(self, rows: np.ndarray) -> tuple[Any, Any]:
        """Read these rows' inputs, and their targets if `with_targets` says so. Else the targets are None."""
        chosen = self.rows[rows]
        # Random transforms then differ from epoch to epoch, as the batches do, and an epoch can be replayed.
        with seeded_everywhere(zlib.crc32(chosen.tobytes())):
            read = [self.read(row) for row in chosen.tolist()]
        return stacked([(inputs, target if self.with_targets else None) for inputs, target in read])

    def subset(self, chosen: np.ndarray) -> "Streamed":
        return replace(self, rows=self.rows[chosen])

    def stream(self, batches: list[np.ndarray]) -> Iterator[tuple[Any, Any]]:
        """Read the batches in turn. A trial with several cores reads ahead in other processes."""
        readers = min(torch.get_num_threads() - 1, _MOST_READERS, len(batches) // _BATCHES_A_READER)
        rows: Any = batches
        # With a generator of its own, the loader leaves the trial's random numbers alone.
        loader = DataLoader(
            rows, None, collate_fn=self._shared, num_workers=readers, generator=torch.Generator()
        )
        return (map_leaves(np.asarray, batch) for batch in loader)

    def _shared(self, rows: Any) -> Any:
        """Read a batch as tensors, which leave a reader's process through shared memory."""
        return default_convert(self.samples(rows))
