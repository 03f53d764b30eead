"""Finding inputs that lie in more than one split, which make a model look better than it is."""

import hashlib
import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from search_spaces.errors import InputError
from trainables.data.bundle import Bundle, parts_of
from trainables.data.dataset import SPLIT_TITLES, Dataset, Stored

_MOSTLY = 0.5
_OFTEN, _SOMETIMES = 0.5, 0.2  # Equals by chance, for each sample. A refusal gives the benefit of the doubt.
_FEW_VALUES = 32
_TELLING_VALUES = 16  # So many of a sample's values tell most samples apart.


def check_shared_samples(data: Dataset, refuse: bool) -> list[str]:
    """Notes on the samples that splits share. With `refuse`, a split mostly in training is an error."""
    keys, notes = {name: _keys(split.inputs) for name, split in data.splits.items()}, []
    for first, second in combinations(keys, 2):
        shared, total = int(np.isin(keys[second], keys[first]).sum()), len(keys[second])
        found = (
            f"{shared:,} of the {total:,} {SPLIT_TITLES[second]} samples ({shared / total:.1%}) have the "
            f"same inputs as a {SPLIT_TITLES[first]} sample"
        )
        # A split that was cut here shares only what `repeated_inputs` has taken for natural.
        mostly = first == "train" and second not in data.cut_from_training and shared > _MOSTLY * total
        if mostly and refuse and not _repeats_by_nature(data.train.inputs, keys["train"], _SOMETIMES):
            raise InputError(
                f"data: {found}, so its scores would show what a model has memorised. Keep the splits apart, "
                "and remove repeated samples."
            )
        notes += [f"{found}, which may flatter the {SPLIT_TITLES[second]} scores."] * (shared > 0)
    return notes


def repeated_inputs(inputs: Stored) -> np.ndarray:
    """A number for each sample, which its copies share. Inputs that are equal by nature are no copies."""
    if not isinstance(inputs, np.ndarray | Bundle):
        return _keys(inputs)
    # Hashing every sample whole would be slow, so a few values first show which may have an equal.
    rough, keys = np.zeros(len(inputs)), np.arange(len(inputs))
    for array in parts_of(inputs):
        size = math.prod(array.shape[1:])
        for place in np.linspace(0, size - 1, min(size, _TELLING_VALUES)).astype(int):
            rough = rough * math.e / 2 + array[:, *np.unravel_index(place, array.shape[1:])]
    _, places, counts = np.unique(rough, return_inverse=True, return_counts=True)
    for row in np.flatnonzero(counts[places] > 1):
        keys[row] = key_of(array[row] for array in parts_of(inputs))
    is_natural = len(counts) < len(keys) and _repeats_by_nature(inputs, keys, _OFTEN)
    return np.arange(len(keys)) if is_natural else keys


def key_of(parts: Iterable[np.ndarray]) -> int:
    """A number for one sample's inputs, which equal inputs share."""
    digest = hashlib.blake2b(b"".join(part.tobytes() for part in parts), digest_size=8)
    return int.from_bytes(digest.digest(), signed=True)


def _keys(inputs: Stored) -> np.ndarray:
    if isinstance(inputs, np.ndarray | Bundle):
        return np.fromiter(map(key_of, zip(*parts_of(inputs), strict=True)), np.int64)
    return inputs.keys[inputs.rows]


def _repeats_by_nature(inputs: Stored, keys: np.ndarray, least: float) -> bool:
    """Whether the columns are so few and discrete that different cases often look alike by chance."""
    if not isinstance(inputs, np.ndarray | Bundle) or any(array.ndim > 2 for array in parts_of(inputs)):
        return False
    firsts = np.unique(keys, return_index=True)[1]
    twins = float(len(keys))  # How many equals a sample would have, if the columns were independent.
    for column in (column for array in parts_of(inputs) for column in array.T):
        values, counts = np.unique(column[firsts], return_counts=True)
        is_discrete = 2 * len(values) <= max(len(firsts), _FEW_VALUES) or not (values % 1 > 0).any()
        if not is_discrete or (twins := twins * np.square(counts / len(firsts)).sum()) < least:
            return False
    return True
