"""From a table's columns of numbers or of text to inputs, and what fills their empty cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from search_spaces.errors import InputError, counted, first_few
from trainables.data.sources.table.cells import Cells, in_threads
from trainables.data.sources.table.numbers import LARGEST, decimal_mark, parse_number
from trainables.data.splitting import Fill

MAX_CATEGORIES = 64
EMPTY = {"", "nan", "n/a", "#n/a", "null", "?"}

_SHOWN = 8
_ROWS_FOR_A_MEDIAN = 10_000
_CELLS_FOR_A_GUESS = 256
_BLOCK_VALUES = 1 << 18  # About as many values as a core's cache holds.
_WITH_A_SIGN = re.compile(r"[^\w\s]?\s*[-+]?\d[\d.,\s]*[^\w\s+]?")  # Such as $3.50 or 12%.

Place = Callable[[int], str]  # Names a row's cell, for a message.


@dataclass(frozen=True)
class Column:
    """One column of the file, which is one input or one for each of its categories."""

    name: str
    values: np.ndarray  # For each row its number, or NaN. With categories, the place of its own, or -1.
    empty_cells: int
    categories: tuple[str, ...] = ()

    @property
    def input_names(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories] or [self.name]

    def inputs(self, rows: slice) -> np.ndarray:
        """The column's inputs for some rows, of the shape [rows, inputs]. An empty cell is NaN."""
        if not (count := len(self.categories)):
            return self.values[rows, None]
        choices = np.vstack([np.eye(count, dtype=np.float32), np.full(count, np.nan, np.float32)])
        return choices.take(self.values[rows], axis=0)


def side_by_side(columns: Sequence[Column]) -> np.ndarray:
    """Join the columns' inputs, by blocks of rows: each whole column would pass over all the memory."""
    whole = np.empty((len(columns[0].values), sum(len(each.input_names) for each in columns)), np.float32)
    step = max(1024, _BLOCK_VALUES // whole.shape[1])

    def fill(rows: slice) -> None:
        np.concatenate([column.inputs(rows) for column in columns], axis=1, out=whole[rows])

    in_threads(fill, (slice(start, start + step) for start in range(0, len(whole), step)))
    return whole


def is_empty(cell: str) -> bool:
    """Whether a cell among numbers stands for no value. Among names, NA may be North America."""
    return cell.lower() in EMPTY or cell == "NA"


def kind_of(cells: Cells) -> Literal["empty", "text", "numbers"]:
    """A column's kind. It is text if most cells are nothing like numbers; else any text in it is stray."""
    # Either mark gives the same answer. The right one leaves fewer cells to look at one by one.
    others = cells.numbers(decimal_mark(cells.text[:_CELLS_FOR_A_GUESS].to_pylist(), "") or ".").others
    counts = {cell: count for cell, count in others.counts().items() if not is_empty(cell)}
    if not (filled := len(cells) - len(others) + sum(counts.values())):
        return "empty"
    words = sum(count for cell, count in counts.items() if not _looks_numeric(cell))
    return "text" if 2 * words > filled else "numbers"


def _looks_numeric(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a sign such as $. The pattern saves most of the parsing."""
    return bool(_WITH_A_SIGN.fullmatch(cell)) or any(parse_number(cell, mark) is not None for mark in ".,")


def as_numbers(cells: Cells, decimal: str, place: Place, otherwise: str) -> np.ndarray:
    numbers = cells.numbers(decimal)
    others = {
        cell: np.nan if is_empty(cell) else parse_number(cell, decimal) for cell in numbers.others.counts()
    }
    for cell, value in others.items():
        if value is None or abs(value) > LARGEST:
            raise InputError(
                f"{place(cells.first_row(cell))}: {cell!r} is not a number with the decimal mark "
                f"{decimal!r}. Mend it, or {otherwise}."
            )
    values = numbers.values.copy() if others else numbers.values
    values[numbers.other_rows] = numbers.others.spread(np.array([*others.values()], np.float32))
    return values


def one_hot(name: str, cells: Cells, place: Place) -> Column:
    """Encode a column of text as categories. Each goes by its commonest spelling, in any letter case."""
    spellings: dict[str, str] = {}
    for cell, _ in Counter(cells.counts()).most_common():
        if cell.lower() not in EMPTY:
            spellings.setdefault(folded(cell), cell)
    if len(spellings) > min(MAX_CATEGORIES, len(cells) // 2):
        raise InputError(
            f"{place(0)}: the column is text with {len(spellings):,} different values in {len(cells):,} "
            f"rows. To be one-hot encoded it may have {MAX_CATEGORIES} at most, and half as many as rows. "
            "List it in data.drop."
        )
    order = {key: number for number, key in enumerate(sorted(spellings))}
    places = cells.spread(np.array([order.get(folded(cell), -1) for cell in cells.counts()], np.int8))
    return Column(name, places, int((places < 0).sum()), tuple(spellings[key] for key in order))


def folded(cell: str) -> str:
    """A cell without what nobody means as a difference: case, spacing, wide letters and padding."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().replace("\0", "").split())


def fill_values(columns: Sequence[Column], train: np.ndarray) -> Fill:
    """Each column's median or commonest text in the training rows."""
    row = np.zeros(train.shape[1], np.float32)
    by_column: dict[str, str | float] = {}
    ends = np.cumsum([len(column.input_names) for column in columns])
    for column, start, end in zip(columns, [0, *ends], ends, strict=False):
        # A column without gaps is filled only in new rows, and a sample of it will do for those.
        step = 1 if column.empty_cells else -(-len(train) // _ROWS_FOR_A_MEDIAN)
        own = np.ascontiguousarray(train[::step, start:end])
        known = own.compress(~np.isnan(own[:, 0]), axis=0)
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
    with_gaps = {column.name: by_column[column.name] for column in columns if column.empty_cells}
    return Fill(row, by_column, {"fill": with_gaps}) if with_gaps else Fill(None, by_column, {})


def other_spellings(column: Column, cells: Cells) -> dict[str, str]:
    """The category of each cell that is not spelt as its category is."""
    categories = {folded(category): category for category in column.categories}
    found = {cell: categories.get(folded(cell)) for cell in cells.counts()}
    return {cell: category for cell, category in found.items() if category and category != cell}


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
