"""The data sets that need no files."""

from collections.abc import Callable
from importlib.metadata import distribution

import numpy as np

from search_spaces.sections.data import DataSpec
from trainables.data.splitting import Source

_X_POINTS = 5000


def load_digits(spec: DataSpec, say: Callable[[str], None]) -> Source:
    # Read from scikit-learn's own file, since importing it takes seconds.
    file = str(distribution("scikit-learn").locate_file("sklearn/datasets/data/digits.csv.gz"))
    table = np.loadtxt(file, np.int64, delimiter=",")
    return Source((table[:, :-1].reshape(-1, 1, 8, 8).astype(np.uint8), table[:, -1].copy()))


def load_x_shape(spec: DataSpec, say: Callable[[str], None]) -> Source:
    """The spline paper's toy task (figure 2b): points of a square, classed by its diagonals."""
    points = np.random.RandomState(0).uniform(-1, 1, (_X_POINTS, 2)).astype(np.float32)
    return Source((points, (abs(points[:, 0]) > abs(points[:, 1])).astype(np.int64)))
