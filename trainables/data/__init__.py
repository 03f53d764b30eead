"""The built-in data sets, and folders of images."""

from collections.abc import Callable

from search_spaces.data import DataSpec
from trainables.data import bundled, cifar, idx, photos
from trainables.data.dataset import Dataset, Source, make_dataset

LOADERS: dict[str | None, Callable[[DataSpec, Callable[[str], None]], Source]] = {
    "digits": bundled.load_digits,
    "x-shape": bundled.load_x_shape,
    "mnist": idx.load_idx,
    "fashion-mnist": idx.load_idx,
    "cifar10": cifar.load_cifar,
    "cifar100": cifar.load_cifar,
    "flowers102": photos.load_flowers,
    "cub200": photos.load_cub,
    "imagenet": photos.load_imagenet,
    None: photos.load_path,
}


def load_data(spec: DataSpec, say: Callable[[str], None] = lambda _: None) -> Dataset:
    return make_dataset(LOADERS[spec.name](spec, say), spec)
