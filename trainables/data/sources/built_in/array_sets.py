"""The built-in data sets whose samples all have one size, and are held in arrays."""

from collections.abc import Callable
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from search_spaces.sections.data import DataSpec
from trainables.data.sources.built_in.idx import load_idx
from trainables.data.sources.built_in.places import obtain_through_torchvision
from trainables.data.splitting import Labelled, Source

_X_POINTS = 5000


def load_array_set(spec: DataSpec, say: Callable[[str], None]) -> Source:
    if spec.name == "digits":
        return Source(_digits())
    if spec.name == "x-shape":
        return Source(_x_shape())
    return _load_cifar(spec, say) if spec.name in ("cifar10", "cifar100") else load_idx(spec, say)


def _digits() -> Labelled:
    # Read from scikit-learn's own file, since importing it takes seconds.
    file = str(distribution("scikit-learn").locate_file("sklearn/datasets/data/digits.csv.gz"))
    table = np.loadtxt(file, np.int64, delimiter=",")
    return table[:, :-1].reshape(-1, 1, 8, 8).astype(np.uint8), table[:, -1].copy()


def _x_shape() -> Labelled:
    """The spline paper's toy task (figure 2b): points of a square, classed by its diagonals."""
    points = np.random.RandomState(0).uniform(-1, 1, (_X_POINTS, 2)).astype(np.float32)
    return points, (abs(points[:, 0]) > abs(points[:, 1])).astype(np.int64)


def _load_cifar(spec: DataSpec, say: Callable[[str], None]) -> Source:
    """Read CIFAR through torchvision, which unpickles a file only if its checksum is the official one."""
    from torchvision import datasets

    cifar = getattr(datasets, str(spec).upper())

    def read(folder: Path, download: bool) -> Source:
        sets = cifar(folder, train=True, download=download), cifar(folder, train=False)
        train, test = ((each.data.transpose(0, 3, 1, 2).copy(), np.array(each.targets)) for each in sets)
        return Source(train, test)

    return obtain_through_torchvision(spec, read, f"the official {cifar.base_folder}/", say)
