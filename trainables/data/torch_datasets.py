"""torch Datasets, from the user's factory or from memory."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, Subset

from search_spaces.data import DataSpec
from search_spaces.errors import InputError
from trainables.data.arrays import as_inputs, as_labels
from trainables.data.splitting import Labelled, Source
from trainables.data.streamed import Streamed
from trainables.seeds import seeded_everywhere
from trainables.user_code import UserCode, blamed_on

MAX_BYTES_IN_MEMORY = 2 << 30

_KEY = "data.factory"
_PROBES = 32
_SPLITS = {1: ("train",), 2: ("train", "test"), 3: ("train", "val", "test")}
_SPELLINGS = {"valid": "val", "validation": "val"}


def load_factory(spec: DataSpec, say: Callable[[str], None]) -> Source:
    code, arguments = UserCode.find(str(spec.factory), _KEY), json.dumps(spec.args)
    _opened.cache_clear()  # The files that it reads may have changed since an earlier study.
    datasets = _opened(code, arguments)
    with blamed_on(_KEY):
        parts = {
            split: read_dataset(dataset, partial(_read_again, code, arguments, split), f"the {split} set")
            for split, dataset in datasets.items()
        }
    names, labels = _class_names(datasets["train"]), np.concatenate([labels for _, labels in parts.values()])
    known = labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < len(names)
    reading = {"factory": "the transforms of the study's data factory"}
    return Source(
        parts["train"], parts.get("test"), parts.get("val"), names if known else (), reading, code=code
    )


def read_dataset(dataset: Any, read: Callable[[int], np.ndarray], name: str) -> Labelled:
    """In memory, unless it is large, or has random transforms that every epoch should draw anew."""
    indexed = hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset)
    streams = indexed and len(dataset) > 0 and _should_stream(dataset)
    digest, kept, shape = hashlib.sha256(), [], None
    labels: list[Any] = []
    with seeded_everywhere(0, "reading"):
        for x, label in map(as_pair, _items(dataset, indexed)):
            if x.shape != (shape := shape or x.shape):
                raise InputError(
                    f"data: sample {len(labels)} of {name} has the shape {x.shape}, "
                    f"but the first has {shape}. "
                    "Resize them all alike."
                )
            labels.append(label)
            if streams:
                digest.update(x.tobytes())
            else:
                kept.append(x)
            if len(kept) * x.nbytes > MAX_BYTES_IN_MEMORY:
                raise InputError(
                    f"data: {name} passes 2 GiB. Give it __len__ and __getitem__, and it is streamed."
                )
    if shape is None:
        raise InputError(f"data: {name} is empty. Check where it looks for its samples.")
    classes = as_labels(np.array(labels), f"the labels of {name}")
    if streams:
        return Streamed(read, np.arange(len(labels)), shape, digest.hexdigest()), classes
    return as_inputs(np.stack(kept), name), classes


def as_pair(item: Any) -> tuple[np.ndarray, Any]:
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise InputError(f"data: each sample must be a pair (input, label), got a {type(item).__name__}.")
    x, label = (part.detach().cpu().numpy() if isinstance(part, torch.Tensor) else part for part in item)
    if isinstance(x, Image.Image):
        x = np.atleast_3d(np.asarray(x)).transpose(2, 0, 1)
    x = np.array(x, ndmin=1)  # A copy: a Dataset may fill one buffer again and again.
    return x.astype(np.float32, copy=False) if x.dtype.kind == "f" else x, label


def _items(dataset: Any, indexed: bool) -> Iterator[Any]:
    return map(dataset.__getitem__, range(len(dataset))) if indexed else iter(dataset)


def _should_stream(dataset: Any) -> bool:
    def drawn(seed: int) -> list[np.ndarray]:
        with seeded_everywhere(seed):
            return [as_pair(dataset[row % len(dataset)])[0] for row in range(_PROBES)]

    first = drawn(0)
    random = any(a.tobytes() != b.tobytes() for a, b in zip(first, drawn(1), strict=True))
    return random or len(dataset) * first[0].nbytes > MAX_BYTES_IN_MEMORY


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


def _read_again(code: UserCode, arguments: str, split: str, row: int) -> np.ndarray:
    return as_pair(_opened(code, arguments)[split][row])[0]


def _class_names(dataset: Any) -> list[str]:
    while not hasattr(dataset, "classes") and hasattr(dataset, "dataset"):  # A Subset.
        dataset = dataset.dataset
    names = getattr(dataset, "classes", None)
    return list(map(str, names)) if isinstance(names, list | tuple) and len(set(names)) == len(names) else []
