"""Text for a language model, or its tokens, from a file or from memory, cut into windows."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from search_spaces.errors import InputError, counted, first_line
from search_spaces.records.facts import MASK, WINDOWS
from search_spaces.sections.data import TABLES_OF_TEXTS, DataSpec, suffix_of
from trainables.data.dataset import Dataset
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.windows import for_a_study
from trainables.runtime.user_code import UserCode

_USUAL_LENGTH = 512
_MOST_LETTERS = 1 << 28
_FORMS = "Give a text file, a list of texts, or a tensor of token numbers with a row for each window."


@dataclass(frozen=True)
class Vocabulary:
    """What a model says of the tokens that it takes. Each part is None where it says nothing."""

    tokenizer: Callable[[], Tokenizer | None] = lambda: None  # Tokens need none, so it is read on demand.
    size: int | None = None
    most_tokens: int | None = None


def load_corpus(spec: DataSpec, vocabulary: Vocabulary) -> Dataset:
    """A study's splits, from the files or the factory that `spec` names."""
    code = UserCode.find(spec.factory, "data.factory") if spec.factory else None
    data = for_a_study(read_windows(spec, vocabulary, code), spec)
    files = tokenizer.files() if (tokenizer := vocabulary.tokenizer()) else {}
    reading: dict[str, Any] = {WINDOWS: data.input_shape[0]} | ({"text": []} if files else {})
    return replace(data, reading=reading, code=code, tokenizer_files=files)


def read_windows(
    spec: DataSpec, vocabulary: Vocabulary, code: UserCode | None = None
) -> dict[str, np.ndarray]:
    """The windows of each split that `spec` gives."""
    if spec.factory:
        made = (code or UserCode.find(spec.factory, "data.factory")).call(**spec.args)
        is_split = isinstance(made, Mapping) and "train" in made
        given = (
            {name: made[name] for name in ("train", "val", "test") if name in made}
            if is_split
            else {"train": made}
        )
    else:
        keys = {"train": "path", "val": "val", "test": "test"}
        given = {name: _read_file(spec, key) for name, key in keys.items() if getattr(spec, key)}
    windows = {
        name: as_windows(each, vocabulary, spec.max_length, "data" if name == "train" else f"data.{name}")
        for name, each in given.items()
    }
    if len(lengths := {each.shape[1] for each in windows.values()}) > 1:
        raise InputError(f"data: its splits have windows of {sorted(lengths)} tokens. Set data.max_length.")
    return windows


def as_windows(
    given: Any, vocabulary: Vocabulary, length: int | None = None, key: str = "data"
) -> np.ndarray:
    """Windows that do not overlap. Rows of tokens that are equally long are windows already."""
    most, rows, start = vocabulary.most_tokens, [*_within_the_limit(_rows_in(given), key)], list[int]()
    if rows and all(isinstance(row, str) for row in rows):
        if (tokenizer := vocabulary.tokenizer()) is None:
            raise InputError(
                f"{key}: it holds texts, and the model has no tokenizer. Save one into the model's folder "
                "with save_pretrained, and load the model from there. Or give a tensor of token numbers."
            )
        rows, start = [tokenizer.joined([*map(_tidy, rows)])], tokenizer.start
    elif odd := [number for number, row in enumerate(rows) if not _is_like(row, rows[0])]:
        raise InputError(
            f"{key}: it must hold texts alone, or whole numbers alone, and its entry {odd[0]} is "
            f"{rows[odd[0]]!r:.30}. {_FORMS}"
        )
    elif not length and len({*map(len, rows)}) == 1 and (len(rows) > 1 or getattr(given, "ndim", 1) == 2):
        length = len(rows[0])
    length = length or min(_USUAL_LENGTH, most or _USUAL_LENGTH)
    if not 2 <= length <= (most or length):
        limit = f"2 to {most:,}" if most else "2 or more"
        raise InputError(
            f"{key}: its windows have {counted(length, 'token')}, and the model takes {limit}. Use "
            "such a length."
        )
    tokens = np.concatenate([np.zeros(0, np.int64), *rows])
    if (count := len(tokens) // (own := length - len(start))) == 0:
        raise InputError(
            f"{key}: it has {counted(len(tokens), 'token')}, and one window takes {length:,}. Give more "
            "text, or shorter windows: set data.max_length, or pass a tensor with a row for each."
        )
    if tokens.min() < 0 or tokens.max() >= (vocabulary.size or np.iinfo(np.int32).max):
        known = f"has {vocabulary.size:,} tokens" if vocabulary.size else "takes none below 0"
        raise InputError(
            f"{key}: its tokens run from {tokens.min():,} to {tokens.max():,}, and the model {known}. Use "
            "the model's own tokenizer."
        )
    starts = np.tile(np.array(start, np.int32), (count, 1))
    return np.hstack([starts, tokens[: count * own].reshape(count, own).astype(np.int32)])


def _is_like(row: Any, first: Any) -> bool:
    """Whether an entry is a text or a row of tokens, whichever the first is."""
    return (
        isinstance(row, str)
        if isinstance(first, str)
        else isinstance(row, np.ndarray) and row.dtype.kind in "iu"
    )


def _within_the_limit(rows: Iterable[Any], key: str) -> Iterable[Any]:
    """The rows, unless they are too many to hold, as those of an endless stream are."""
    total = 0
    for row in rows:
        if (total := total + 1 + (len(row) if isinstance(row, str) else np.size(row))) > _MOST_LETTERS:
            raise InputError(f"{key}: it has over {_MOST_LETTERS:,} letters or tokens. Give a part of it.")
        yield row


def _rows_in(given: Any) -> Iterable[Any]:
    """Each text or row of tokens, without any padding, however they are nested in batches."""
    if isinstance(given, Tensor):
        given = given.cpu().float().numpy() if given.is_floating_point() else given.cpu().numpy()
    if isinstance(given, Mapping):
        rows = _rows_in(given.get("input_ids", given.get("text")))
        if "input_ids" in given and MASK in given:
            rows = (row[mask != 0] for row, mask in zip(rows, _rows_in(given[MASK]), strict=True))
        yield from rows
    elif isinstance(given, list | tuple) and given and isinstance(given[0], int | np.integer):
        yield np.array(given)
    elif isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind not in "OU":
        yield given
    elif hasattr(given, "columns") and hasattr(given, "iloc"):
        raise InputError(
            'data: a DataFrame has several columns. Pass that of the texts, as in frame["text"].'
        )
    elif isinstance(given, tuple) and len(given) == 2 and all(getattr(each, "ndim", 0) for each in given):
        yield from _rows_in(given[0])  # The second holds labels, which the tokens themselves give.
    elif (
        isinstance(given, str | bytes)
        or not (isinstance(given, Iterable) or hasattr(given, "__getitem__"))
        or getattr(given, "ndim", 1) == 0
    ):
        yield given
    else:
        yield from (row for part in given for row in _rows_in(part))


def _read_file(spec: DataSpec, key: str) -> Any:
    from trainables.data.sources.table.reading.files import read_table, read_text  # They need pyarrow.

    if (suffix := suffix_of(path := Path(getattr(spec, key)))) == ".npy":
        try:
            return np.load(path, allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"data.{key}: {path} cannot be read ({first_line(error)}). {_FORMS}") from None
    if suffix in (".npz", ".pt", ".pth", ".safetensors"):
        raise InputError(
            f"data.{key}: tokens are read from a .npy file, not {path.name}. Save them with numpy.save."
        )
    if suffix not in TABLES_OF_TEXTS and not spec.text:
        return read_text(spec, key).rstrip()  # Editors differ in how they end a file.
    table = read_table(spec := spec.model_copy(update={"text": spec.text or "text"}), key)
    (name,) = table.find("text", spec.texts)
    cells, places = table.texts(name, np.arange(len(table.columns[name])))
    return [cells[place] for place in places if cells[place]] or ""


def _tidy(text: str) -> str:
    """The text in the one form that all ways of saving it share."""
    text = text.encode(errors="replace").decode()  # No tokenizer takes half of a surrogate pair.
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
