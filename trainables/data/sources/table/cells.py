"""A table's column as text. Python looks at each different cell once, and never at a plain number."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import compute

from trainables.data.sources.table.numbers import plain_numbers

Result = TypeVar("Result")


class Cells:
    """One column's cells, without the spaces around them."""

    def __init__(self, text: pa.StringArray) -> None:
        self.text = text
        # These are cached by hand: in Python 3.11, cached_property lets only one column work at a time.
        self._distinct: tuple[dict[str, int], np.ndarray] | None = None
        self._by_mark: dict[str, Numbers] = {}

    def __len__(self) -> int:
        return len(self.text)

    @property
    def is_blank(self) -> bool:
        return not compute.any(compute.not_equal(self.text, "")).as_py()

    def counts(self) -> dict[str, int]:
        """How often each different cell occurs, in the order in which they first do."""
        return self._encoded()[0]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Turn a value for each different cell, in the order of `counts`, into one for each row."""
        return values[self._encoded()[1]]

    def first_row(self, cell: str) -> int:
        return int(compute.index(self.text, cell).as_py())

    def numbers(self, decimal: str) -> "Numbers":
        if decimal not in self._by_mark:
            values = plain_numbers(self.text, decimal)
            rows = np.flatnonzero(np.isnan(values))
            # Even if no cell is a number this is a new Cells, since a cycle would keep the column in memory.
            others = Cells(self.text if len(rows) == len(self) else self.text.take(rows))
            self._by_mark[decimal] = Numbers(values, others, rows)
        return self._by_mark[decimal]

    def _encoded(self) -> tuple[dict[str, int], np.ndarray]:
        if self._distinct is None:
            encoded = self.text.dictionary_encode()
            codes = encoded.indices.to_numpy()
            counts = zip(encoded.dictionary.to_pylist(), np.bincount(codes).tolist(), strict=True)
            self._distinct = dict(counts), codes
        return self._distinct


@dataclass(frozen=True)
class Numbers:
    """A column's plain numbers, and its other cells."""

    values: np.ndarray  # NaN at `other_rows`.
    others: Cells
    other_rows: np.ndarray


def in_threads(work: Callable[[Any], Result], parts: Iterable[Any]) -> list[Result]:
    """Do the work for each part, on as many threads as pyarrow uses. The first part's error wins."""
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return [*pool.map(work, parts)]
