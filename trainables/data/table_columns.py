"""From a table's columns of numbers or of text to inputs, and what fills their empty cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from search_spaces.errors import InputError, counted, first_few
from trainables.data.table_numbers import parse_number

MAX_CATEGORIES = 64
EMPTY = {"", "nan", "n/a", "#n/a", "null", "?"}

_SHOWN = 8
_LARGEST = float(np.finfo(np.float32).max)
_WITH_A_SIGN = re.compile(r"[^\w\s]?\s*[-+]?\d[\d.,\s]*[^\w\s+]?")  # Such as $3.50 or 12%.

Place = Callable[[int], str]  # Names a row's cell, for a message.


@dataclass(frozen=True)
class Column:
    """One column of the file, as one input or as one for each of its categories. An empty cell is NaN."""

    name: str
    values: np.ndarray  # [rows, inputs]
    categories: tuple[str, ...] = ()

    @property
    def input_names(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories] or [self.name]

    @property
    def empty_cells(self) -> int:
        return int(np.isnan(self.values[:, 0]).sum())


def is_empty(cell: str) -> bool:
    """Among numbers. Among names, NA may be North America."""
    return cell.lower() in EMPTY or cell == "NA"


def is_text(cells: Sequence[str]) -> bool:
    """Whether most of its cells are nothing like numbers. Otherwise any text in it is stray."""
    counts = {cell: count for cell, count in Counter(cells).items() if not is_empty(cell)}
    return 2 * sum(count for cell, count in counts.items() if not _looks_numeric(cell)) > sum(counts.values())


def _looks_numeric(cell: str) -> bool:
    """The pattern comes first: it takes most plain numbers too, without parsing them."""
    return bool(_WITH_A_SIGN.fullmatch(cell)) or any(parse_number(cell, mark) is not None for mark in ".,")


def as_numbers(cells: Sequence[str], decimal: str, place: Place, otherwise: str) -> np.ndarray:
    values = {
        cell: np.nan if is_empty(cell) else parse_number(cell, decimal) for cell in dict.fromkeys(cells)
    }
    for cell, value in values.items():
        if value is None or abs(value) > _LARGEST:
            raise InputError(
                f"{place(cells.index(cell))}: {cell!r} is not a number with the decimal mark {decimal!r}. "
                f"Mend it, or {otherwise}."
            )
    return np.array([values[cell] for cell in cells], dtype=np.float32)


def one_hot(name: str, cells: Sequence[str], place: Place) -> Column:
    """A category goes by its most common spelling, in whatever letter case."""
    spellings: dict[str, str] = {}
    for cell, _ in Counter(cells).most_common():
        if cell.lower() not in EMPTY:
            spellings.setdefault(_folded(cell), cell)
    if len(spellings) > min(MAX_CATEGORIES, len(cells) // 2):
        raise InputError(
            f"{place(0)}: the column is text with {len(spellings):,} different values in {len(cells):,} "
            f"rows. To be one-hot encoded it may have {MAX_CATEGORIES} at most, and half as many as rows. "
            "List it in data.drop."
        )
    order = {folded: number for number, folded in enumerate(sorted(spellings))}
    rows = np.vstack([np.eye(len(order), dtype=np.float32), np.full(len(order), np.nan, np.float32)])
    numbers = {cell: order.get(_folded(cell), -1) for cell in set(cells)}
    return Column(name, rows[[numbers[cell] for cell in cells]], tuple(spellings[folded] for folded in order))


def _folded(cell: str) -> str:
    """Without what nobody means as a difference: case, spacing, wide letters and padding."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().replace("\0", "").split())


def fill_values(columns: Sequence[Column], train: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """For each input, what stands in for an empty cell. Also by column, for an export."""
    row = np.zeros(train.shape[1], np.float32)
    by_column: dict[str, str | float] = {}
    ends = np.cumsum([column.values.shape[1] for column in columns])
    for column, start, end in zip(columns, [0, *ends], ends, strict=False):
        if not column.empty_cells:
            continue
        known = train[~np.isnan(train[:, start]), start:end]
        if not len(known):
            raise InputError(
                f"data: the column {column.name!r} is empty in every training row. List it in data.drop."
            )
        if column.categories:
            row[start + (commonest := int(known.sum(axis=0).argmax()))] = 1
            by_column[column.name] = column.categories[commonest]
        else:
            row[start] = np.median(known)
            by_column[column.name] = float(str(row[start]))  # The fewest digits that give this float32.
    return row, {"fill": by_column}


def describe(columns: Sequence[Column]) -> list[str]:
    notes = []
    texts = {each.name: [*map(repr, each.categories)] for each in columns if each.categories}
    if encoded := [f"{name} ({first_few(values, _SHOWN)})" for name, values in texts.items()]:
        notes.append(f"These columns are text, and are one-hot encoded: {', '.join(encoded)}.")
    if empty := {each.name: each.empty_cells for each in columns if each.empty_cells}:
        where = ", ".join(f"{count:,} in {name}" for name, count in empty.items())
        notes.append(
            f"Filled {counted(sum(empty.values()), 'empty cell')} with the training data's median, or its "
            f"most common text: {where}."
        )
    return notes
