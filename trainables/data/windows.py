"""A language model's samples: windows of tokens that are all equally long, in splits that share no text."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from search_spaces.errors import InputError, counted
from search_spaces.sections.data import DataSpec
from trainables.data.dataset import SPLIT_TITLES, Dataset, Split
from trainables.runtime.batches import Batch

EXAMPLE_TOKENS = (
    16  # A model is traced, checked, counted and timed on so many tokens, whose logits are small.
)

_BATCH_TOKENS = 512
_HELD_OUT = 0.1
_SHARED_RUN = 32  # Two windows share text if they have so many tokens in a row in common.
_SHORTEST_RUN = 16  # In a short window, half of it counts, since the same text may be cut elsewhere.
_AT_A_TIME = 1 << 22
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Windows(Split):
    """One split's windows, which are their own targets."""

    @classmethod
    def of(cls, tokens: np.ndarray) -> "Windows":
        return cls(tokens, tokens, tokens=True)

    @property
    def has_free_length(self) -> bool:
        return True

    @property
    def example_share(self) -> float:
        return min(1, EXAMPLE_TOKENS / self.inputs.shape[1])

    def fitting(self, size: int) -> int:
        return max(1, min(size, _BATCH_TOKENS // self.inputs.shape[1]))

    def shown(self, rows: np.ndarray) -> Batch:
        inputs, targets = self.take(rows)
        return inputs[:, :EXAMPLE_TOKENS].contiguous(), targets[:, :EXAMPLE_TOKENS].contiguous()


def for_a_study(given: Mapping[str, np.ndarray], spec: DataSpec) -> Dataset:
    """The three splits. One that was not `given` is a stretch at the end of the training text."""
    parts, cut = dict(given), tuple(name for name in ("test", "val") if name not in given)
    for name in cut:
        share = spec.val_fraction if name == "val" and spec.val_fraction else _HELD_OUT
        if (count := math.ceil(share * len(given["train"]))) >= len(parts["train"]):
            raise InputError(
                f"data: its text fills {_described(given['train'])}, which is too few to hold some out. "
                "Give more text, or a lower data.max_length."
            )
        parts["train"], parts[name] = np.split(parts["train"], [-count])
    parts |= {name: _spaced(parts[name], spec.max_windows) for name in ("val", "test")}
    notes = []
    for name, others in () if spec.allow_overlap else (("val", ["test"]), ("train", ["val", "test"])):
        is_shared = shares_text(parts[name], np.concatenate([parts[each] for each in others]))
        rivals = " or ".join(SPLIT_TITLES[each] for each in others)
        if is_shared.all():
            raise InputError(
                f"data: every {SPLIT_TITLES[name]} window shares text with a {rivals} window, so the scores "
                "would be flattered. Give text that does not repeat itself, or set data.allow_overlap."
            )
        if shared := int(is_shared.sum()):
            notes.append(f"Left out: {counted(shared, f'{SPLIT_TITLES[name]} window')} with {rivals} text.")
        parts[name] = parts[name][~is_shared]
    parts["train"] = _spaced(parts["train"], math.ceil(spec.train_fraction * len(parts["train"])))
    train, val, test = (parts[name] for name in SPLIT_TITLES)
    notes.append(
        f"The text gives {_described(train)} for calibration and training, {len(val):,} for validation and "
        f"{len(test):,} for the test."
    )
    digest = hashlib.sha256(repr([each.shape for each in (train, val, test)]).encode())
    for each in (train, val, test):
        digest.update(np.ascontiguousarray(each).data)
    return Dataset(
        Windows.of(train), Windows.of(val), Windows.of(test), digest.hexdigest(), notes=tuple(notes)
    )


def for_prune(tokens: np.ndarray, most_held_out: int) -> Dataset:
    """Hold a few windows out from the end, to judge repairs by. None is, if no other text would be left."""
    train, val = np.split(tokens, [-math.ceil(_HELD_OUT * len(tokens))])
    val = _spaced(val, most_held_out)
    train = train[~shares_text(train, val)]
    data = Dataset(Windows.of(train), Windows.of(val), Windows.of(val), "", held_out=len(val))
    return data if len(train) else replace(data, train=Windows.of(tokens), held_out=0)


def shares_text(windows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each window, whether one of the `others` has the same long run of tokens anywhere."""
    known, step = np.unique(_runs(others)), max(1, _AT_A_TIME // windows.shape[1])
    parts = np.split(windows, range(step, len(windows), step))
    runs = map(_runs, parts)
    return np.concatenate(
        [(known[known.searchsorted(each) % len(known)] == each).any(axis=1) for each in runs]
    )


def _runs(windows: np.ndarray) -> np.ndarray:
    """A hash of the run of tokens from each position on. Each step joins two runs into one twice as long."""
    hashes, length, window = windows.astype(np.uint64), 1, windows.shape[1]
    while 2 * length <= min(_SHARED_RUN, max(window // 2, min(window, _SHORTEST_RUN))):
        mixed = hashes[:, :-length] * _MIXER
        hashes, length = (mixed ^ (mixed >> np.uint64(29))) * _MIXER + hashes[:, length:], 2 * length
    return hashes


def _spaced(windows: np.ndarray, most: int) -> np.ndarray:
    return windows[np.linspace(0, len(windows) - 1, min(most, len(windows))).round().astype(int)]


def _described(windows: np.ndarray) -> str:
    return f"{counted(len(windows), 'window')} of {windows.shape[1]:,} tokens"
