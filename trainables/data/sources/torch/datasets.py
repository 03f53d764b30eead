"""Reading samples into memory or setting them up to be streamed, and the user's factory of data."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.data.bundle import stacked
from trainables.data.shared_samples import key_of
from trainables.data.sources.arrays import as_inputs
from trainables.data.sources.torch.items import as_sample, bytes_of, ends_with_an_index
from trainables.data.sources.torch.loaders import MAX_BYTES_IN_MEMORY, Samples, is_readable, samples_of
from trainables.data.splitting import Labelled, Source
from trainables.data.streamed import Streamed
from trainables.data.targets import are_names, as_targets
from trainables.data.tokens import padded_alike
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_everywhere
from trainables.runtime.user_code import UserCode, blamed_on

INDEX_NOTE = (
    "Each sample ends with its index or name, which is left out. If that is its target, write the sample as "
    "((first, second), target)."
)

_KEY = "data.factory"
_PROBES = 32
_SPLITS = {1: ("train",), 2: ("train", "test"), 3: ("train", "val", "test")}
_SPELLINGS = {"valid": "val", "validation": "val"}


@dataclass(frozen=True)
class SampleForm:
    """How the items of all splits are read."""

    task: str
    has_index: bool

    @classmethod
    def of(cls, train: Samples, task: str) -> "SampleForm":
        with seeded_everywhere(0, "sample form"):
            return cls(task, ends_with_an_index(train.items, task))

    def read(self, items: Any, row: int) -> tuple[Any, Any]:
        return as_sample(items[row][:-1] if self.has_index else items[row], self.task)


def load_factory(spec: DataSpec, task: str) -> Source:
    code, arguments = UserCode.find(str(spec.factory), _KEY), json.dumps(spec.args)
    # The files that the factory reads may have changed since an earlier study.
    for cached in (_opened, _split, _same_items):
        cached.cache_clear()
    with blamed_on(_KEY):
        splits = {split: _split(code, arguments, split, task) for split in _opened(code, arguments)}
        form = SampleForm.of(splits["train"], task)
        parts = {}
        for split, samples in splits.items():
            read_again = _ReadAgain(code, arguments, split, form, _rows_digest(samples))
            parts[split] = read_samples(samples, form, f"the {split} set", read_again)
    names = _class_names(_opened(code, arguments)["train"]) if task == CLASSIFICATION else []
    known = bool(names) and all(
        labels is None or (labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < len(names))
        for _, labels in parts.values()
    )
    return Source(
        parts["train"],
        parts.get("test"),
        parts.get("val"),
        names if known else (),
        reading={"factory": "the transforms of the study's data factory"},
        notes=[note for samples in splits.values() for note in samples.notes] + [INDEX_NOTE] * form.has_index,
        code=code,
        weights=splits["train"].weights,
    )


def read_samples(
    samples: Samples, form: SampleForm, name: str, read_again: Callable[[int], tuple[Any, Any]]
) -> Labelled:
    """Read the samples into memory, unless they are many or have random transforms that epochs should redraw.

    Then only their targets are held, and `read_again` gives a row whenever it is needed.
    """
    if not len(items := samples.items):
        raise InputError(f"data: {name} is empty. Check where it looks for its samples.")
    random, size = (False, 0) if samples.held else _probe(items, form)
    if not random and size <= MAX_BYTES_IN_MEMORY:
        inputs, targets = stacked(list(_checked(padded_alike(list(_read(items, form))), name)))
        return as_inputs(inputs, name), _as_targets(targets, name, form)

    digest, keys, held = hashlib.sha256(), [], []
    for number, (inputs, target) in enumerate(_checked(_read(items, form), name)):
        with_targets = form.task != CLASSIFICATION and target is not None and not are_names(target)
        for array in leaves((inputs, target if with_targets else None)):
            digest.update(array.tobytes())
        keys.append(key_of(leaves(inputs)))
        # Regression needs its targets' spread. Those of the user's own task may be as large as the inputs.
        held.append(np.array(number) if with_targets and form.task != REGRESSION else target)
    shape = inputs.shape if isinstance(inputs, np.ndarray) else (sum(x.size for x in leaves(inputs)),)
    streamed = Streamed(
        read_again, np.arange(len(held)), shape, digest.hexdigest(), np.array(keys), (), with_targets
    )
    if random:  # No two draws are alike, so a sample is known only by where it comes from.
        base, rows = samples.origin()
        places = np.array([hash((id(base), str(row))) for row in rows.tolist()])
        streamed = replace(streamed, keys=places, is_random=True)
    return streamed, _as_targets(stacked(held), name, form)


def _as_targets(targets: Any, name: str, form: SampleForm) -> Any:
    return None if targets is None else as_targets(targets, f"the labels of {name}", form.task)


def _read(items: Any, form: SampleForm) -> Iterator[tuple[Any, Any]]:
    with seeded_everywhere(0, "reading"):
        yield from (form.read(items, number) for number in range(len(items)))


def _checked(samples: Iterable[tuple[Any, Any]], name: str) -> Iterator[tuple[Any, Any]]:
    """Pass the samples on, and refuse one whose shape differs from the first one's."""
    first = None
    for number, sample in enumerate(samples):
        shapes = map_leaves(np.shape, sample)
        for own, wanted in zip(shapes, first := first or shapes, strict=True):
            if own != wanted:
                raise InputError(
                    f"data: sample {number} of {name} has the shape {own}, but the first has {wanted}. "
                    "Resize or pad them all alike."
                )
        yield sample


def _probe(items: Any, form: SampleForm) -> tuple[bool, float]:
    """Whether the samples are random, and about how many bytes they all take."""

    def drawn(seed: int) -> list[np.ndarray]:
        with seeded_everywhere(seed):
            samples = [form.read(items, row % len(items)) for row in range(_PROBES)]
        return leaves([inputs for inputs, _ in samples] if form.task == CLASSIFICATION else samples)

    first = drawn(0)
    random = any(a.tobytes() != b.tobytes() for a, b in zip(first, drawn(1), strict=False))
    return random, len(items) * bytes_of(first) / _PROBES


@functools.lru_cache(maxsize=1)
def _opened(code: UserCode, arguments: str) -> dict[Any, Any]:
    """What the factory returns, by the names of the splits."""
    with seeded_everywhere(0, "data factory"):  # A random_split must be the same on every worker.
        given = code.call(**json.loads(arguments))
    if isinstance(given, Mapping):
        names = [str(name).lower() for name in given]
        splits = {_SPELLINGS.get(name, name): each for name, each in zip(names, given.values(), strict=True)}
    else:
        listed = given if isinstance(given, tuple | list) else [given]
        splits = dict(zip(_SPLITS.get(len(listed), ()), listed, strict=False))
    readable = all(map(is_readable, splits.values()))
    if not readable or not {"train"} <= splits.keys() <= {"train", "val", "test"}:
        raise InputError(
            f"{_KEY}: it returned a {type(given).__name__} of something else than Datasets or DataLoaders. "
            "Return one, (train, test), (train, val, test), or a dict with those keys."
        )
    return splits


@functools.lru_cache(maxsize=len(_SPLITS))
def _split(code: UserCode, arguments: str, split: str, task: str) -> Samples:
    return samples_of(_opened(code, arguments)[split], f"the {split} set", task, training=split == "train")


def _rows_digest(samples: Samples) -> str:
    return hashlib.sha256(samples.origin()[1].tobytes()).hexdigest()


@dataclass(frozen=True)
class _ReadAgain:
    """Reads a streamed sample on a worker, which calls the factory itself."""

    code: UserCode
    arguments: str
    split: str
    form: SampleForm
    rows_digest: str

    def __call__(self, row: int) -> tuple[Any, Any]:
        return self.form.read(_same_items(self), row)


@functools.lru_cache(maxsize=len(_SPLITS))
def _same_items(reader: _ReadAgain) -> Any:
    """The split's items, if they are the rows whose labels the driver read. Others would get wrong labels."""
    samples = _split(reader.code, reader.arguments, reader.split, reader.form.task)
    if _rows_digest(samples) != reader.rows_digest:
        raise InputError(
            f"{_KEY}: it picks other rows for the {reader.split} set each time it is called. Give its random "
            "generator a seed."
        )
    return samples.items


def _class_names(dataset: Any) -> list[str]:
    while not hasattr(dataset, "classes") and hasattr(dataset, "dataset"):  # A Subset, or a loader.
        dataset = dataset.dataset
    names = getattr(dataset, "classes", None)
    return list(map(str, names)) if isinstance(names, list | tuple) and len(set(names)) == len(names) else []
