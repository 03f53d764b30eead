"""A data set's three splits, and the batches that are cut from them by indexing."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from search_spaces.records.facts import IN_FLOAT64, REVERSED_CHANNELS, HeldInputs
from trainables.data.bundle import Bundle
from trainables.data.streamed import Streamed
from trainables.data.tokens import Tokens
from trainables.runtime.batches import Batch, Inputs
from trainables.runtime.devices import sent, sent_ahead
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.progress import tracked
from trainables.runtime.user_code import UserCode

if TYPE_CHECKING:  # It needs Pillow, which data in memory does not.
    from trainables.data.sources.images.stored_images import StoredImages

Stored: TypeAlias = "np.ndarray | Bundle | StoredImages | Streamed"
StoredT = TypeVar("StoredT", bound=Stored)
HeldSamples = Sequence[np.ndarray] | Sequence[Path]  # As the user holds them: arrays' rows, or image files.
Scale = float | Tensor  # One number, or one for each channel or column.

EVALUATION_BATCH = 512
SPLIT_TITLES = {"train": "training", "val": "validation", "test": "test"}

_BATCH_VALUES = 1 << 22  # Large images come in smaller batches.
_BATCH_TOKENS = 1 << 12
_PROBES = 6


@dataclass(frozen=True)
class Split:
    """One split's samples. The inputs stay in their stored type, so that a node's trials share one copy."""

    inputs: Stored
    targets: np.ndarray | Bundle
    mean: Scale = 0.0
    std: Scale = 1.0
    reversed_channels: bool = False  # Whether normalised images are then turned from RGB into BGR.
    tokens: bool = False  # Whether the inputs are whole numbers that a model looks up, and so stay unscaled.
    packed: bool = False  # Whether the model takes its several inputs as one tuple or dict.
    device: torch.device | None = None  # Where its batches go.
    weights: np.ndarray | None = None  # How often a shuffled epoch draws each sample, where they differ.
    resident: Any = None  # A copy of all the inputs on `device`, in their stored type.

    def __len__(self) -> int:
        return len(self.targets)

    def on(self, device: torch.device) -> "Split":
        mean, std = (each.to(device) if isinstance(each, Tensor) else each for each in (self.mean, self.std))
        return replace(self, mean=mean, std=std, device=device, resident=None)

    @property
    def resident_bytes(self) -> int | None:
        """The bytes that the inputs would take on the device. None if each batch is trimmed or read anew."""
        if isinstance(self.inputs, Streamed | Tokens):
            return None
        return len(self) * sum(each.nbytes for each in leaves(self.inputs[np.arange(1)]))

    def made_resident(self) -> "Split":
        """This split with a copy of all its inputs on the device, from which its batches are then cut."""

        def room_for(first: np.ndarray) -> Tensor:
            dtype = torch.as_tensor(first).dtype
            return torch.empty(len(self), *first.shape[1:], dtype=dtype, device=self.device)

        resident = map_leaves(room_for, self.inputs[np.arange(1)])
        for rows in self.parts(self.fitting(len(self))):  # In parts, so that the host holds no second copy.
            for whole, part in zip(leaves(resident), leaves(self.inputs[rows]), strict=True):
                whole[rows[0] : rows[-1] + 1].copy_(torch.as_tensor(part))
        return replace(self, resident=resident)

    def take(self, rows: np.ndarray) -> Batch:
        return self._batch(*map_leaves(lambda each: sent(each, self.device), self._stored(rows)))

    def sample(self, count: int, generator: torch.Generator) -> "Split":
        """A split of at most `count` of the samples, in a random order."""
        return replace(self.of_rows(self._drawn(generator)[:count]), weights=None)

    def calibration_rows(self, count: int, generator: torch.Generator) -> np.ndarray:
        """Draw at most `count` rows. Long texts are likelier, since a short one shows little of attention."""
        if not isinstance(self.inputs, Tokens):
            return self._drawn(generator)[:count]
        chances = self.inputs.lengths**2.0 * (1 if self.weights is None else self.weights)
        return torch.multinomial(
            torch.from_numpy(chances), min(count, len(self)), generator=generator
        ).numpy()

    def of_rows(self, rows: np.ndarray) -> "Split":
        weights = None if self.weights is None else self.weights[rows]
        inputs, targets = subset(self.inputs, rows), subset(self.targets, rows)
        return replace(self, inputs=inputs, targets=targets, weights=weights, resident=None)

    def fitting(self, size: int) -> int:
        """The batch size `size`, or a smaller one if so many inputs would take too much memory."""
        if isinstance(self.inputs, Tokens):
            return max(2, min(size, _BATCH_TOKENS // int(self.inputs.lengths.max())))
        return max(2, min(size, _BATCH_VALUES // math.prod(self.inputs.shape[1:])))

    def batches(self, size: int | None = None, shuffle: torch.Generator | None = None) -> Iterator[Batch]:
        return self.read(self.parts(size or self.fitting(EVALUATION_BATCH), shuffle))

    def tracked_batches(self, what: str, size: int = EVALUATION_BATCH) -> Iterator[Batch]:
        """The batches in order, each reported as progress on `what`."""
        return tracked(self.read(parts := self.parts(self.fitting(size))), what, len(parts))

    def parts(
        self, size: int, shuffle: torch.Generator | None = None, most: int | None = None
    ) -> list[np.ndarray]:
        """The rows of each batch in one pass over the samples, or over `most` of them."""
        rows = (np.arange(len(self)) if shuffle is None else self._drawn(shuffle))[:most]
        parts = np.split(rows, range(size, size * _batch_count(len(rows), size), size))
        return self.inputs.by_length(parts, shuffle) if isinstance(self.inputs, Tokens) else parts

    def in_row_order(self, values: Any) -> Any:
        """Put values that were joined over `batches()`, which takes texts by length, in the rows' order."""
        if not isinstance(self.inputs, Tokens):
            return values
        places = torch.from_numpy(np.concatenate(self.parts(len(self)))).argsort()
        return map_leaves(lambda each: each[places], values)

    def typical(self, count: int) -> Batch:
        """A batch of the first samples, or of texts up to the median length. Too few samples are repeated."""
        tokens = self.inputs if isinstance(self.inputs, Tokens) else None
        return self.shown(tokens.typical_rows(count) if tokens else np.arange(count) % len(self))

    def shown(self, rows: np.ndarray) -> Batch:
        """These samples as a model is traced, checked and timed on them."""
        return self.take(rows)

    @property
    def has_free_length(self) -> bool:
        """Whether the inputs are tokens, of which a model takes any number."""
        return isinstance(self.inputs, Tokens)

    @property
    def example_share(self) -> float:
        """The share of a sample's work that is left of it once it is `shown`."""
        return 1

    def read(self, parts: list[np.ndarray]) -> Iterator[Batch]:
        if isinstance(self.inputs, Streamed):
            stored = map(self._with_targets, self.inputs.stream(parts), parts)
        else:
            stored = map(self._stored, parts)
        return (self._batch(*batch) for batch in sent_ahead(stored, self.device))

    def batch_count(self, size: int) -> int:
        return _batch_count(len(self), size)

    def _drawn(self, generator: torch.Generator) -> np.ndarray:
        if self.weights is None:
            return torch.randperm(len(self), generator=generator).numpy()
        return torch.multinomial(torch.tensor(self.weights), len(self), True, generator=generator).numpy()

    def _stored(self, rows: np.ndarray) -> tuple[Any, Any]:
        """What must reach the device: the targets, and the inputs or, if those are resident, their rows."""
        if isinstance(self.inputs, Streamed):
            return self._with_targets(self.inputs.samples(rows), rows)
        return self.inputs[rows] if self.resident is None else rows, self.targets[rows]

    def _with_targets(self, streamed: tuple[Any, Any], rows: np.ndarray) -> tuple[Any, Any]:
        inputs, targets = streamed
        return inputs, self.targets[rows] if targets is None else targets

    def _batch(self, arrived: Any, raw_targets: Any) -> Batch:
        raw = arrived if self.resident is None else map_leaves(lambda each: each[arrived], self.resident)
        targets = map_leaves(_as_target, raw_targets)
        if not isinstance(raw, Tensor):
            several = map_leaves(_one_of_several, raw)
            return (several,) if self.packed else several, targets
        if self.tokens:
            return raw.long(), targets
        exact = torch.float64 if raw.dtype == torch.float64 else torch.float32
        floats = raw.to(exact, memory_format=torch.contiguous_format, copy=True)
        floats = floats.sub_(self.mean).div_(self.std).float()
        return floats.flip(1) if self.reversed_channels else floats, targets


def _one_of_several(raw: Tensor) -> Tensor:
    """Convert one of a model's several inputs. Bytes are taken for pixels, and become floats."""
    return raw.float() if raw.dtype == torch.uint8 else _as_given(raw)


def _as_target(raw: Tensor) -> Tensor:
    """Convert a target. A regression stores float64 only where float32 would blur its targets."""
    return raw if raw.dtype == torch.float64 else _as_given(raw)


def _as_given(raw: Tensor) -> Tensor:
    return raw.float() if raw.is_floating_point() else raw if raw.dtype == torch.bool else raw.long()


@dataclass(frozen=True)
class Dataset:
    """The three splits, and what the study should remember of where they came from."""

    train: Split
    val: Split
    test: Split
    fingerprint: str
    class_names: tuple[str, ...] = ()
    target_names: tuple[str, ...] = ()  # The columns that a regression predicts.
    reading: dict[str, Any] = field(default_factory=dict)  # How a file becomes an input, for an export.
    notes: tuple[str, ...] = ()
    code: UserCode | None = None  # The user's factory, if the data comes from one.
    is_built_in: bool = False
    channels_last: bool = True  # Whether the model can take images in that memory layout.
    unlabelled: tuple[str, ...] = ()  # The splits that came without targets, for the model to give them.
    cut_from_training: tuple[str, ...] = ()  # The other splits, where they were not held out by the user.
    held_out: int | None = (
        None  # How many validation samples, from the first on, are not in `train`. None: all.
    )
    cautions: tuple[str, ...] = ()  # The notes that bear on the results, and are shown with them.
    tokenizer_files: dict[str, bytes] = field(default_factory=dict)  # By name, to ship with a model of texts.
    held: HeldInputs | None = None  # The form in which the user holds the inputs, which an export can take.
    held_probes: HeldSamples = ()  # The validation samples at `probe_rows`, to check such an export with.
    columns: dict[str, str] = field(default_factory=dict)  # How each of a table's columns was read, in words.
    # A table's columns of numbers that were left out, in sets, from the likeliest to be wanted by weights.
    spare_columns: tuple[tuple[str, ...], ...] = ()

    @property
    def classes(self) -> int:
        return len(self.class_names)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.train.inputs.shape[1:]

    @property
    def normalization(self) -> dict[str, Any]:
        """The inputs' mean and std, as numbers or as nested lists that broadcast over one input.

        For a model that takes BGR, it also says that the channels are reversed after that. For large
        numbers, it says that they are normalised in float64.
        """
        scales = {"mean": self.train.mean, "std": self.train.std}
        plain = {
            name: value if isinstance(value, float) else value.tolist() for name, value in scales.items()
        }
        steps = {REVERSED_CHANNELS: self.train.reversed_channels, IN_FLOAT64: self.is_in_float64}
        return plain | {name: True for name, applies in steps.items() if applies}

    @property
    def is_in_float64(self) -> bool:
        """Whether the inputs are stored and normalised in float64, since float32 would blur them."""
        return isinstance(self.train.inputs, np.ndarray) and self.train.inputs.dtype == np.float64

    @property
    def has_several_inputs(self) -> bool:
        """Whether a sample has several inputs, or one by name. Such inputs reach the model unnormalised."""
        return not isinstance(self.train.inputs[np.arange(1)], np.ndarray)

    @property
    def has_free_length(self) -> bool:
        return self.train.has_free_length

    def example_batch(self) -> Batch:
        """A few real samples, for tracing and checking a model."""
        return self.train.typical(min(4, len(self.train)))

    def probes(self) -> Inputs:
        return self.val.shown(probe_rows(len(self.val)))[0]

    def example(self) -> Inputs:
        return self.example_batch()[0]

    @property
    def splits(self) -> dict[str, Split]:
        return {"train": self.train, "val": self.val, "test": self.test}

    def with_splits(self, change: Callable[[Split], Split]) -> "Dataset":
        return replace(self, train=change(self.train), val=change(self.val), test=change(self.test))

    def on(self, device: torch.device, room: int = 0) -> "Dataset":
        """This data with its batches on `device`. A split's inputs stay there if they fit `room` bytes."""
        splits = {name: split.on(device) for name, split in self.splits.items()}
        for name in ("train", "val") if room else ():  # The test split is read once in a trial.
            if (needed := splits[name].resident_bytes) is not None and needed <= room:
                splits[name], room = splits[name].made_resident(), room - needed
        return replace(self, train=splits["train"], val=splits["val"], test=splits["test"])

    def with_notes(self, *notes: str) -> "Dataset":
        return replace(self, notes=(*self.notes, *notes))

    def with_cautions(self, *cautions: str) -> "Dataset":
        return replace(self.with_notes(*cautions), cautions=(*self.cautions, *cautions))


def probe_rows(samples: int) -> np.ndarray:
    """The few rows, in a validation split of this length, on which stored models and exports are checked."""
    return np.linspace(0, samples - 1, _PROBES).astype(int)


def _batch_count(samples: int, size: int) -> int:
    # A last sample on its own joins the batch before it: BatchNorm cannot train on one.
    full, rest = divmod(samples, size)
    return max(1, full + (rest > 1))


def subset(stored: StoredT, chosen: np.ndarray) -> StoredT:
    return cast(StoredT, stored[chosen] if isinstance(stored, np.ndarray) else stored.subset(chosen))
