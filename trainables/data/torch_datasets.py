"""torch Datasets, from the user's factory or from memory."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset, Subset

from search_spaces.data import DataSpec
from search_spaces.errors import InputError
from search_spaces.metrics import CLASSIFICATION, REGRESSION
from trainables.data.arrays import as_inputs
from trainables.data.bundle import stacked
from trainables.data.samples import as_sample
from trainables.data.splitting import Labelled, Source
from trainables.data.streamed import Streamed
from trainables.data.targets import are_names, as_targets
from trainables.nested import leaves, map_leaves
from trainables.seeds import seeded_everywhere
from trainables.user_code import UserCode, blamed_on

MAX_BYTES_IN_MEMORY = 2 << 30

_KEY = "data.factory"
_PROBES = 32
_SPLITS = {1: ("train",), 2: ("train", "test"), 3: ("train", "val", "test")}
_SPELLINGS = {"valid": "val", "validation": "val"}


def load_factory(spec: DataSpec, say: Callable[[str], None], task: str) -> Source:
    code, arguments = UserCode.find(str(spec.factory), _KEY), json.dumps(spec.args)
    _opened.cache_clear()  # The files that it reads may have changed since an earlier study.
    datasets = _opened(code, arguments)
    with blamed_on(_KEY):
        parts = {
            split: read_dataset(
                dataset, partial(_read_again, code, arguments, split, task), f"the {split} set", task
            )
            for split, dataset in datasets.items()
        }
    names = _class_names(datasets["train"]) if task == CLASSIFICATION else []
    known = bool(names) and all(
        labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < len(names)
        for _, labels in parts.values()
    )
    reading = {"factory": "the transforms of the study's data factory"}
    return Source(
        parts["train"], parts.get("test"), parts.get("val"), names if known else (), reading, code=code
    )


def read_dataset(dataset: Any, read: Callable[[int], tuple[Any, Any]], name: str, task: str) -> Labelled:
    """In memory, unless it is large, or has random transforms that every epoch should draw anew."""
    indexed = hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset)
    streams = indexed and len(dataset) > 0 and _should_stream(dataset, task)
    digest, held, held_bytes, with_targets = hashlib.sha256(), [], 0, False
    for number, (inputs, target) in enumerate(_samples(dataset, indexed, name, task)):
        if streams:
            with_targets = task != CLASSIFICATION and not are_names(target)
            for array in leaves((inputs, target if with_targets else None)):
                digest.update(array.tobytes())
            shape = inputs.shape if isinstance(inputs, np.ndarray) else (sum(x.size for x in leaves(inputs)),)
            # Regression needs its targets' spread. The user's own may be as large as their inputs.
            inputs, target = None, np.array(number) if with_targets and task != REGRESSION else target
        held.append((inputs, target))
        if (held_bytes := held_bytes + _bytes_of(inputs)) > MAX_BYTES_IN_MEMORY:
            raise InputError(
                f"data: {name} passes 2 GiB. Give it __len__ and __getitem__, and it is streamed."
            )
    if not held:
        raise InputError(f"data: {name} is empty. Check where it looks for its samples.")
    inputs, targets = stacked(held)
    targets = as_targets(targets, f"the labels of {name}", task)
    if streams:
        return Streamed(read, np.arange(len(held)), shape, digest.hexdigest(), (), with_targets), targets
    return as_inputs(inputs, name), targets


def _samples(dataset: Any, indexed: bool, name: str, task: str) -> Iterator[tuple[Any, Any]]:
    first, numbered = None, True
    with seeded_everywhere(0, "reading"):
        items = map(dataset.__getitem__, range(len(dataset))) if indexed else dataset
        for number, item in enumerate(items):
            sample = as_sample(item, task)
            shapes = map_leaves(np.shape, sample)
            for own, wanted in zip(shapes, first := first or shapes, strict=True):
                if own != wanted:
                    raise InputError(
                        f"data: sample {number} of {name} has the shape {own}, but the first has {wanted}. "
                        "Resize them all alike."
                    )
            numbered = numbered and _ends_with_its_number(item, number)
            yield sample
    if numbered and first and number > 0:
        raise InputError(
            f"data: each sample of {name} ends with its own index, where the target belongs. Leave the "
            "index out."
        )


def _ends_with_its_number(item: Any, number: int) -> bool:
    return isinstance(item, tuple | list) and len(item) > 2 and np.array_equal(item[-1], number)


def _should_stream(dataset: Any, task: str) -> bool:
    def drawn(seed: int) -> list[np.ndarray]:
        with seeded_everywhere(seed):
            samples = [as_sample(dataset[row % len(dataset)], task) for row in range(_PROBES)]
        return leaves([inputs for inputs, _ in samples] if task == CLASSIFICATION else samples)

    first = drawn(0)
    random = any(a.tobytes() != b.tobytes() for a, b in zip(first, drawn(1), strict=False))
    return random or len(dataset) * _bytes_of(first) / _PROBES > MAX_BYTES_IN_MEMORY


def _bytes_of(nested: Any) -> int:
    return sum(array.nbytes for array in leaves(nested))


@functools.lru_cache(maxsize=1)
def _opened(code: UserCode, arguments: str) -> dict[Any, Any]:
    with seeded_everywhere(0, "data factory"):  # A random_split must be the same on every worker.
        given = code.call(**json.loads(arguments))
    if isinstance(given, Mapping):
        datasets = {_SPELLINGS.get(name, name): dataset for name, dataset in given.items()}
    else:
        listed = given if isinstance(given, tuple | list) else [given]
        datasets = dict(zip(_SPLITS.get(len(listed), ()), listed, strict=False))
    datasets = {name: without_loader(each) for name, each in datasets.items()}
    readable = all(hasattr(each, "__getitem__") and not hasattr(each, "shape") for each in datasets.values())
    if not readable or not {"train"} <= datasets.keys() <= {"train", "val", "test"}:
        raise InputError(
            f"{_KEY}: it returned a {type(given).__name__} of something else than Datasets. "
            f"Return one Dataset, "
            "(train, test), (train, val, test), or a dict with those keys."
        )
    return datasets


def without_loader(given: Any) -> Any:
    if not isinstance(given, DataLoader):
        return given
    # A sampler is a common way to cut one Dataset in two.
    rows = getattr(given.sampler, "indices", None)
    return given.dataset if rows is None else Subset(given.dataset, sorted(map(int, rows)))


def _read_again(code: UserCode, arguments: str, split: str, task: str, row: int) -> tuple[Any, Any]:
    return as_sample(_opened(code, arguments)[split][row], task)


def _class_names(dataset: Any) -> list[str]:
    while not hasattr(dataset, "classes") and hasattr(dataset, "dataset"):  # A Subset.
        dataset = dataset.dataset
    names = getattr(dataset, "classes", None)
    return list(map(str, names)) if isinstance(names, list | tuple) and len(set(names)) == len(names) else []
