"""Random numbers that depend on a seed and a purpose, never on what ran before."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def _derive(seed: int, purpose: tuple[object, ...]) -> int:
    return int.from_bytes(hashlib.sha256(repr((seed, purpose)).encode()).digest()[:7])


def seeded_generator(seed: int, *purpose: object) -> torch.Generator:
    return torch.Generator().manual_seed(_derive(seed, purpose))


@contextmanager
def seeded(seed: int, *purpose: object) -> Iterator[None]:
    """Seed torch's global generators, which layers draw from, and put them back afterwards."""
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=gpus):
        for each in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            each.manual_seed(_derive(seed, purpose))
        yield


@contextmanager
def seeded_everywhere(seed: int, *purpose: object) -> Iterator[None]:
    """Seed Python's and NumPy's generators as well as torch's, since the user's code may draw from any."""
    python, numpy = random.getstate(), np.random.get_state()
    random.seed(_derive(seed, purpose))
    np.random.seed(_derive(seed, purpose) % 2**32)
    try:
        with seeded(seed, *purpose):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
