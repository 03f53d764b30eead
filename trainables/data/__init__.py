"""The built-in data sets."""

from collections.abc import Callable

import numpy as np

from search_spaces.study import DataSpec
from trainables.data.dataset import Dataset, Labelled, hold_out, make_dataset
from trainables.data.idx import load_idx


def load_data(spec: DataSpec, say: Callable[[str], None] = lambda _: None) -> Dataset:
    train, test = _load_digits() if spec.name == "digits" else load_idx(spec, say)
    return make_dataset(train, test, spec.val_fraction, spec.split_seed)


def _load_digits() -> tuple[Labelled, Labelled]:
    from sklearn.datasets import load_digits  # Slow to import, and only this data set needs it.

    digits = load_digits()
    # It ships without a test set. Ours is the same fifth in every study.
    return hold_out((digits.images[:, None].astype(np.uint8), digits.target), fraction=0.2, seed=0)
