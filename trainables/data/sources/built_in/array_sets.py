"""The built-in data sets whose samples all have one size, and are held in arrays."""

import gzip
import math
import tempfile
import urllib.request
import zlib
from collections.abc import Callable
from functools import partial
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from trainables.data.sources.built_in.places import obtain, obtain_through_torchvision
from trainables.data.splitting import Labelled, Source

_X_POINTS = 5000
FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
_TORCHVISION_NAMES = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST"}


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


def load_idx(spec: DataSpec, say: Callable[[str], None]) -> Source:
    paths = obtain(spec, partial(_find, spec), partial(_download, str(spec)), "its four IDX files", say)
    return Source(_read_pair(*paths[:2]), _read_pair(*paths[2:]))


def _find(spec: DataSpec, root: Path) -> list[Path] | None:
    folders = [root / str(spec), root / _TORCHVISION_NAMES[str(spec)] / "raw"]
    # Both data sets use the same file names. Loose files count only if something says which they are.
    hint = (root.parent if root.name == "raw" else root).name.lower()
    named = "fashion-mnist" if "fashion" in hint else "mnist" if "mnist" in hint else None
    if named == spec.name or (named is None and str(root) == spec.root):
        folders.append(root)
    for folder in folders:
        found = [_plain_or_zipped(folder / file) for file in FILES]
        if all(path.is_file() for path in found):
            return found
    return None


def _plain_or_zipped(path: Path) -> Path:
    return path if path.is_file() else path.with_suffix(".gz")


def _read_pair(images_path: Path, labels_path: Path) -> Labelled:
    images, labels = _read(images_path, dimensions=3), _read(labels_path, dimensions=1)
    if len(images) != len(labels):
        raise InputError(
            f"data: {images_path} has {len(images)} images, but {labels_path.name} has {len(labels)} labels. "
            "Fetch both again."
        )
    return images[:, None], labels


def _read(path: Path, dimensions: int) -> np.ndarray:
    try:
        raw = path.read_bytes()
        # The content tells, not the name: browsers unzip a download and leave it called .gz.
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        shape = np.frombuffer(raw, ">u4", count=dimensions, offset=4).tolist()
        values = np.frombuffer(raw, np.uint8, offset=4 + 4 * dimensions)
        if raw[:4] != bytes((0, 0, 8, dimensions)) or not 0 < len(values) == math.prod(shape):
            raise ValueError("its header does not match its content")
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"data: {path} is not a whole IDX file ({error}). Fetch it again.") from None
    return values.reshape(shape)


def _download(name: str, folder: Path) -> list[Path]:
    # torchvision knows the mirrors and checksums. Its own downloader would unpack a second copy.
    from torchvision import datasets

    source = getattr(datasets, _TORCHVISION_NAMES[name])
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for file, md5 in source.resources:
            fetched = Path(scratch) / file
            _fetch([mirror + file for mirror in source.mirrors], fetched)
            if not datasets.utils.check_integrity(fetched, md5):
                raise OSError(f"{file} has the wrong checksum")
            fetched.replace(folder / file)
    return [folder / f"{file}.gz" for file in FILES]


def _fetch(mirrors: list[str], path: Path) -> None:
    try:
        urllib.request.urlretrieve(mirrors[0], path)
    except OSError:
        if len(mirrors) == 1:
            raise
        _fetch(mirrors[1:], path)
