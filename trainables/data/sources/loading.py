"""The built-in data sets, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass

from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION
from trainables.data.dataset import Dataset
from trainables.data.normalization import as_asked
from trainables.data.sources import arrays
from trainables.data.sources.built_in import cifar, idx
from trainables.data.sources.built_in import small_sets as bundled
from trainables.data.sources.images import photos
from trainables.data.sources.images.framing import Framing
from trainables.data.sources.table import loading as table
from trainables.data.sources.text import texts
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.sources.torch import datasets as torch_datasets
from trainables.data.splitting import Source, make_dataset

LOADERS: dict[str, Callable[[DataSpec, Callable[[str], None]], Source]] = {
    "digits": bundled.load_digits,
    "x-shape": bundled.load_x_shape,
    "mnist": idx.load_idx,
    "fashion-mnist": idx.load_idx,
    "cifar10": cifar.load_cifar,
    "cifar100": cifar.load_cifar,
}
PHOTO_LOADERS: dict[str, Callable[[DataSpec, Callable[[str], None]], photos.Photos]] = {
    "flowers102": photos.load_flowers,
    "cub200": photos.load_cub,
    "imagenet": photos.load_imagenet,
    "folder": photos.load_path,
}
# The user's own targets are read as the task needs them.
TASK_LOADERS: dict[str, Callable[[DataSpec, Callable[[str], None], str], Source]] = {
    "table": table.load_table,
    "arrays": arrays.load_arrays,
    "factory": torch_datasets.load_factory,
}


@dataclass(frozen=True)
class Preprocessing:
    """How a model wants its texts or its image files read."""

    tokenizer: Tokenizer | None = None
    framing: Framing | None = None


NO_PREPROCESSING = Preprocessing()


def load_data(
    spec: DataSpec,
    task: str = CLASSIFICATION,
    say: Callable[[str], None] = lambda _: None,
    trained: bool = False,
    models_own: Preprocessing = NO_PREPROCESSING,
    largest_file: int | None = None,
) -> Dataset:
    """For a `trained` model, classes may be rare or absent in any split, and targets missing."""
    if spec.text:
        source = texts.load_texts(spec, task, models_own.tokenizer)
    elif spec.is_image_files:
        source = PHOTO_LOADERS[spec.form](spec, say).decoded(spec, say, models_own.framing, largest_file)
    elif spec.comes_in_classes:
        source = LOADERS[spec.form](spec, say)
    else:
        source = TASK_LOADERS[spec.form](spec, say, task)
    return as_asked(make_dataset(source, spec, task, trained), spec)
