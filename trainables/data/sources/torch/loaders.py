"""From a Dataset, a DataLoader or any other iterable to the samples that it yields.

A study draws batches of its own. So a plain DataLoader is read row by row, which leaves no part to its batch
size, order and `drop_last`, and lets it be streamed. Anything that has no rows is read in one pass, and held.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Subset

from search_spaces.errors import InputError
from trainables.data.sources.torch.items import (
    bytes_of,
    copied,
    could_be_a_batch,
    is_same,
    must_be_a_batch,
    shapes_in,
    unbatched,
)
from trainables.runtime.seeds import seeded_everywhere

MAX_BYTES_IN_MEMORY = 2 << 30
MAX_SAMPLES_WITHOUT_LENGTH = 1_000_000

_EPOCHS_TO_DRAW = 50
_MOST_DRAWS = 5_000_000
_PROBE_BATCH = 32
_MOST_PROBES = 4096
_MOST_PROBED_BYTES = 64 << 20


@dataclass(frozen=True)
class Samples:
    """The samples of one Dataset, loader or iterable."""

    items: Any  # It has a length, and gives a sample for each row.
    weights: np.ndarray | None = None  # How often training draws each sample, where they differ.
    held: bool = False  # Whether the samples have been read once and for all.
    notes: list[str] = field(default_factory=list)

    def origin(self) -> tuple[Any, np.ndarray]:
        """The Dataset behind any subsets and loaders, and the row that each sample has there."""
        items, rows = self.items, np.arange(len(self.items))
        while isinstance(items, Subset | _Collated):
            rows = np.asarray(items.indices)[rows] if isinstance(items, Subset) else rows
            items = items.dataset
        return items, rows


def is_readable(given: Any) -> bool:
    """Whether `samples_of` takes it: it can be iterated or indexed, and is no array, text or dict."""
    return (
        not hasattr(given, "shape")
        and not isinstance(given, str | bytes | Mapping)
        and (isinstance(given, Iterable) or hasattr(given, "__getitem__"))
    )


def samples_of(given: Any, name: str, task: str, training: bool) -> Samples:
    """Find the samples that `given` yields, the same ones each time. Messages call them `name`."""
    with seeded_everywhere(0, "reading"):
        if _is_plain_loader(given):
            return _of_plain_loader(given, name, training)
        if _is_indexed(given) and not (len(given) and must_be_a_batch(copied(given[0]), task)):
            return Samples(given)
        items = iter(map(given.__getitem__, range(len(given))) if _is_indexed(given) else given)
        first = list(islice(items, 1))
        # A Dataset yields samples, and anything else batches, unless what it yields shows otherwise.
        batches = _batches_by_itself(given) or any(
            must_be_a_batch(item, task) if isinstance(given, torch_data.Dataset) else could_be_a_batch(item)
            for item in map(copied, first)
        )
        return _in_one_pass(chain(first, items), given, name, batches)


def _is_indexed(given: Any) -> bool:
    indexable = hasattr(given, "__len__") and hasattr(given, "__getitem__")
    return indexable and not isinstance(given, torch_data.IterableDataset | DataLoader)


def _batches_by_itself(given: Any) -> bool:
    return isinstance(given, DataLoader) and given.batch_sampler is not None


def _is_plain_loader(given: Any) -> bool:
    """Whether its batches are just its `collate_fn` on its sampler's rows. A subclass's may not be."""
    if not _batches_by_itself(given) or not _is_indexed(given.dataset):
        return False
    subclasses = type(given).__mro__[: type(given).__mro__.index(DataLoader)]
    return not any("iter" in name for each in subclasses for name in vars(each))


def _of_plain_loader(loader: Any, name: str, training: bool) -> Samples:
    rows, weights = _rows_and_weights(loader, training)
    chosen = Subset(loader.dataset, rows)
    notes = [] if weights is None else [f"Each epoch draws the samples of {name} as unevenly as its sampler."]
    if loader.collate_fn is torch_data.default_collate or not rows:
        return Samples(chosen, weights, notes=notes)
    if (collated := _Collated(chosen, loader.collate_fn)).equals_whole_batches():
        return Samples(collated, weights, notes=notes)
    read = _in_one_pass(loader, loader, name, batches=True)
    if len({repr(shapes_in(item)) for item in read.items}) == 1:
        return read
    note = f"The batches of {name} differ in shape, so its collate_fn gets all samples as one batch."
    return Samples(collated.together(range(len(rows)), name), held=True, notes=[note])


def _rows_and_weights(loader: Any, training: bool) -> tuple[list[Any], np.ndarray | None]:
    """The rows that a loader's sampler draws, in order, and how often it draws each if that differs.

    Training gets each row once, so that none can land in the validation data too.
    """
    sampler = loader.batch_sampler.sampler if type(loader.batch_sampler) is torch_data.BatchSampler else None
    most = max(_MOST_DRAWS // 5, 2 * len(loader.dataset))  # Some samplers never end.

    def epoch() -> list[Any]:
        rows = chain.from_iterable(loader.batch_sampler) if sampler is None else sampler
        return sorted(row.item() if hasattr(row, "item") else row for row in islice(rows, most))

    drawn = epoch()
    if not training or not all(isinstance(row, int) for row in drawn):
        return drawn, None
    if type(sampler) is torch_data.WeightedRandomSampler and sampler.replacement:
        rows = np.flatnonzero(weights := sampler.weights.numpy())
        weights = weights[rows]
    else:
        if (again := epoch()) != drawn:  # Many epochs show which rows it draws, and how often.
            wanted = min(_EPOCHS_TO_DRAW * len(loader.dataset), _MOST_DRAWS)
            drawn += again
            while again and len(drawn) < wanted:
                drawn += (again := epoch())
        rows, weights = np.unique(np.array(drawn, dtype=int), return_counts=True)
    return rows.tolist(), weights.astype(float) if len(set(weights.tolist())) > 1 else None


@dataclass(frozen=True)
class _Collated:
    """A Dataset whose samples each go through a `collate_fn`, as a batch of one."""

    dataset: Any
    collate: Any

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: int) -> Any:
        if len(samples := self.together([row])) != 1:
            raise InputError(f"data: the collate_fn makes {len(samples)} samples of row {row}. Make it one.")
        return samples[0]

    def together(self, rows: Iterable[int], name: str = "the loader") -> list[Any]:
        """The samples that the `collate_fn` makes of these rows as one batch."""
        return unbatched(self.collate([self.dataset[row] for row in rows]), name)

    def equals_whole_batches(self) -> bool:
        """Whether a sample is the same in any batch. Padding, sorting, mixing and filtering rule that out."""
        rows, size = np.random.RandomState(0).permutation(len(self))[:_MOST_PROBES], 0
        for batch in np.array_split(rows, math.ceil(len(rows) / _PROBE_BATCH)):
            try:
                with seeded_everywhere(0):
                    together = self.together(batch.tolist())
                with seeded_everywhere(0):
                    apart = [self[row] for row in batch.tolist()]
            except Exception:  # It may need a whole batch. If it is faulty, reading the loader will say so.
                return False
            if len(together) != len(apart) or not all(map(is_same, together, apart)):
                return False
            if (size := size + bytes_of(apart)) > _MOST_PROBED_BYTES:
                break
        return True


def _in_one_pass(items: Iterable[Any], given: Any, name: str, batches: bool) -> Samples:
    """Hold all the samples of `items`, which is a pass over `given`."""

    def samples_in(items: Iterable[Any]) -> Iterator[Any]:
        return chain.from_iterable(unbatched(item, name) if batches else [copied(item)] for item in items)

    held, size = [], 0
    for sample in samples_in(items):
        held.append(sample)
        if (size := size + bytes_of(sample)) > MAX_BYTES_IN_MEMORY:
            raise InputError(
                f"data: {name} passes 2 GiB, and can only be read in one go. Give a Dataset with __len__ and "
                "__getitem__, or a plain DataLoader of one, and it is streamed."
            )
        if len(held) > MAX_SAMPLES_WITHOUT_LENGTH and not hasattr(given, "__len__"):
            raise InputError(
                f"data: {name} has no length, and has not ended after {MAX_SAMPLES_WITHOUT_LENGTH:,} "
                "samples. Cut it short with itertools.islice, or give it __len__."
            )
    # The samples are random if a second pass begins with one that the first pass did not have.
    again = [] if isinstance(given, Iterator) else islice(samples_in(given), 1)
    is_random = any(not any(is_same(sample, other) for other in held) for sample in again)
    note = f"Each pass over {name} gives other samples. It is read once, so every epoch gets that one draw."
    return Samples(held, held=True, notes=[note] * is_random)
