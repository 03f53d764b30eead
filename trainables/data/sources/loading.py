"""Choosing the reader for a study's data, and making its three normalised splits."""

from collections.abc import Callable
from dataclasses import dataclass

from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION
from trainables.data.dataset import Dataset
from trainables.data.normalization import as_asked
from trainables.data.sources.arrays import load_arrays
from trainables.data.sources.built_in.array_sets import load_array_set
from trainables.data.sources.images.framing import Framing
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.sources.torch.datasets import load_factory
from trainables.data.splitting import make_dataset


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
    """Read, split and normalise the data that `spec` names.

    For a `trained` model, classes may be rare or absent in any split, and targets may be missing.
    `largest_file` is the most bytes that one file in the study's storage may have.
    """
    # The readers that need pyarrow or Pillow are imported only when chosen: `prune` on tensors needs neither.
    if spec.text:
        from trainables.data.sources.text.texts import load_texts

        source = load_texts(spec, task, models_own.tokenizer)
    elif spec.form == "table":
        from trainables.data.sources.table.loading import load_table

        source = load_table(spec, task)
    elif spec.is_image_files:
        from trainables.data.sources.images.photos import load_photos

        source = load_photos(spec, say, models_own.framing, largest_file)
    elif spec.name:
        source = load_array_set(spec, say)
    elif spec.factory:
        source = load_factory(spec, task)
    else:
        source = load_arrays(spec, task)
    return as_asked(make_dataset(source, spec, task, trained), spec)
