"""The data sets that need no files."""

from collections.abc import Callable

import numpy as np

from search_spaces.data import DataSpec
from trainables.data.splitting import Source

_X_POINTS = 5000


def load_digits(spec: DataSpec, say: Callable[[str], None]) -> Source:
    from sklearn import datasets  # Slow to import, and only this data set needs it.

    digits = datasets.load_digits()
    return Source((digits.images[:, None].astype(np.uint8), digits.target))


def load_x_shape(spec: DataSpec, say: Callable[[str], None]) -> Source:
    """The spline paper's toy task (figure 2b): points of a square, classed by its diagonals."""
    points = np.random.RandomState(0).uniform(-1, 1, (_X_POINTS, 2)).astype(np.float32)
    return Source((points, (abs(points[:, 0]) > abs(points[:, 1])).astype(np.int64)))
