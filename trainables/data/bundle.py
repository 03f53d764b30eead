"""Several arrays with one row for each sample: a model's inputs, or its targets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from trainables.runtime.nested import leaves, map_leaves


@dataclass(frozen=True)
class Bundle:
    """Several arrays that are indexed as one. Their rows come in tuples and dicts, as the samples did."""

    arrays: Any

    @property
    def shape(self) -> tuple[int, int]:
        """The number of samples, and of the values that one sample has in all the arrays together."""
        return len(self), sum(array[:1].size for array in leaves(self.arrays))

    def __len__(self) -> int:
        return len(leaves(self.arrays)[0])

    def __getitem__(self, rows: np.ndarray) -> Any:
        return map_leaves(lambda array: array[rows], self.arrays)

    def subset(self, chosen: np.ndarray) -> "Bundle":
        return Bundle(self[chosen])


def parts_of(stored: Any) -> list[Any]:
    """A Bundle's arrays. Anything else is its own one part."""
    return leaves(stored.arrays if isinstance(stored, Bundle) else stored)


def stacked(samples: list[Any]) -> Any:
    return map_leaves(lambda *parts: np.stack(parts), *samples)
