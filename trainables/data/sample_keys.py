"""A number for each sample's inputs, which equal inputs share."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np


def key_of(parts: Iterable[np.ndarray]) -> int:
    digest = hashlib.blake2b(digest_size=8)
    for part in parts:
        digest.update(part.tobytes())
    return int.from_bytes(digest.digest(), signed=True)


def keys_of_rows(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.fromiter(map(key_of, zip(*arrays, strict=True)), np.int64, len(arrays[0]))
