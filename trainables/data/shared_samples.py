"""Finding inputs that lie in more than one split, which make a model look better than it is."""

import hashlib
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from search_spaces.errors import InputError
from trainables.data.bundle import Bundle, parts_of
from trainables.data.dataset import SPLIT_TITLES, Dataset, Stored

_MOSTLY = 0.5
_OFTEN = 0.25


def check_shared_samples(data: Dataset, refuse: bool) -> list[str]:
    """Notes on the samples that splits share. With `refuse`, a split mostly in training is an error."""
    keys, notes = {name: _keys(split.inputs) for name, split in data.splits.items()}, []
    for first, second in combinations(keys, 2):
        shared, total = int(np.isin(keys[second], keys[first]).sum()), len(keys[second])
        found = (
            f"{shared:,} of the {total:,} {SPLIT_TITLES[second]} samples ({shared / total:.1%}) have the "
            f"same inputs as a {SPLIT_TITLES[first]} sample"
        )
        mostly = first == "train" and shared > _MOSTLY * total
        if mostly and refuse and not _repeats_by_nature(data.train.inputs, keys["train"]):
            raise InputError(
                f"data: {found}, so its scores would show what a model has memorised. Keep the splits apart, "
                "and remove repeated samples."
            )
        notes += [f"{found}, which may flatter the {SPLIT_TITLES[second]} scores."] * (shared > 0)
    return notes


def key_of(parts: Iterable[np.ndarray]) -> int:
    """A number for one sample's inputs, which equal inputs share."""
    digest = hashlib.blake2b(b"".join(part.tobytes() for part in parts), digest_size=8)
    return int.from_bytes(digest.digest(), signed=True)


def _keys(inputs: Stored) -> np.ndarray:
    if isinstance(inputs, np.ndarray | Bundle):
        return np.fromiter(map(key_of, zip(*parts_of(inputs), strict=True)), np.int64)
    return inputs.keys[inputs.rows]


def _repeats_by_nature(inputs: Stored, keys: np.ndarray) -> bool:
    """Whether different cases often look alike, within training too, as in a table of a few categories."""
    if not isinstance(inputs, np.ndarray | Bundle) or any(array.ndim > 2 for array in parts_of(inputs)):
        return False
    _, counts = np.unique(keys, return_counts=True)
    columns = np.column_stack(parts_of(inputs)).T
    discrete = all(not (column % 1).any() or 2 * len(np.unique(column)) <= len(counts) for column in columns)
    return discrete and counts[counts > 1].sum() > _OFTEN * len(keys)
