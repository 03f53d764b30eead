"""Finding a table's columns, and reading its targets."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from search_spaces.errors import InputError, unknown
from search_spaces.reading.letter_case import spelt_as
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.data.sources.table.columns import EMPTY, as_numbers
from trainables.data.sources.table.numbers import decimal_mark, holds, parse_number
from trainables.data.sources.table.text import TableText

_ROWS_AT_ONCE = 256


def read_targets(
    table: TableText, names: list[str], spec: DataSpec, task: str, numeric: Sequence[int] = ()
) -> tuple[np.ndarray, str]:
    """Read the targets, and find the table's decimal mark, which the `numeric` columns help to tell."""
    predicted = [table.header.index(name) for name in names]
    in_classes = task == CLASSIFICATION or (task != REGRESSION and _holds_names(table, predicted, spec))
    numeric = [*numeric, *([] if in_classes else predicted)]
    decimal = spec.decimal or decimal_mark(_cells_by_row(table, numeric), table.delimiter)
    if decimal is None:
        raise InputError(
            f"data: {spec} has numbers like 1,234 or 1.234, "
            f"and none that shows which mark is the decimal one. "
            'Set data.decimal to "." or ",".'
        )
    if in_classes:
        return _labels(table, predicted[0], decimal, spec), decimal
    return np.stack([_quantities(table, column, decimal, spec) for column in predicted], axis=1), decimal


def _cells_by_row(table: TableText, columns: Sequence[int]) -> Iterator[str]:
    """The cells of columns that hold a point or comma, row by row: the first row usually shows the mark."""
    texts = [table.columns[column].text for column in columns]
    marked = [text for text in texts if holds(text, ".") or holds(text, ",")]
    for start in range(0, len(marked[0]) if marked else 0, _ROWS_AT_ONCE):
        for row in zip(*(text.slice(start, _ROWS_AT_ONCE).to_pylist() for text in marked), strict=True):
            yield from row


def tidy_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def in_header(table: TableText, key: str, written: list[str], spec: DataSpec) -> list[str]:
    """The header's own spelling of each name."""
    names = [spelt_as(tidy_name(name), table.header) for name in written]
    if missing := [name for name in names if name not in table.header]:
        raise InputError(
            f"data.{key}: {f'in {spec}, ' * bool(spec.test)}{unknown('column', missing[0], table.header)}"
        )
    if key != "drop" and len(set(names)) < len(names):
        raise InputError(f"data.{key}: a column is repeated. List each one once.")
    require_one_each(table, names, spec)
    return names


def require_one_each(table: TableText, names: Iterable[str], spec: DataSpec) -> None:
    counts = Counter(table.header)
    if name := next((name for name in names if name and counts[name] > 1), None):
        raise InputError(
            f"data: {spec} has {counts[name]} columns called {name!r}. Give each a name of its own."
        )


def _holds_names(table: TableText, predicted: list[int], spec: DataSpec) -> bool:
    """Whether the one target of the user's own task is listed classes, or text with no number in it."""
    cells = table.columns[predicted[0]].counts()
    text = all(parse_number(cell, mark) is None for cell in cells for mark in ".,")
    return len(predicted) == 1 and (text or bool(spec.classes))


def _quantities(table: TableText, column: int, decimal: str, spec: DataSpec) -> np.ndarray:
    place = partial(cell_place, table, column, spec)
    values = as_numbers(table.columns[column], decimal, place, "predict another column")
    if (empty := np.isnan(values)).any():
        raise InputError(
            f"{place(int(empty.argmax()))}: the cell is empty. Fill in the target, or remove the row."
        )
    return values


def _labels(table: TableText, column: int, decimal: str, spec: DataSpec) -> np.ndarray:
    cells = table.columns[column]
    written = [*cells.counts()]
    spelt = [cell.replace("\xa0", " ") for cell in written]  # A no-break space looks like any other.
    distinct = dict.fromkeys(spelt)
    numbers = {cell: parse_number(cell, decimal) for cell in distinct if not cell.isalpha()}
    numeric = {cell for cell, value in numbers.items() if value is not None}
    for cell in distinct:
        # NA may be North America, but not among numbers.
        blank = cell.lower() in EMPTY or (cell == "NA" and len(numeric) == len(distinct) - 1)
        if cell not in spec.classes and (blank or "\n" in cell):
            problem = (
                "the class is empty. Fill it in, or remove the row"
                if blank
                else "the class runs over several lines, or a quote is not closed. Put it on one line"
            )
            row = cells.first_row(written[spelt.index(cell)])
            raise InputError(f"{cell_place(table, column, spec, row)}: {problem}.")
    if (
        len(numeric) == len(distinct)
        and any(decimal in cell for cell in distinct)
        and not distinct.keys() <= {*spec.classes}
    ):
        return cells.spread(np.array([numbers[cell] for cell in spelt]))  # 1.0 is the class 1.
    return cells.spread(np.array(spelt))


def cell_place(table: TableText, column: int, spec: DataSpec, row: int) -> str:
    return f"data: {spec}, line {table.line_of(row)}, column {table.header[column]!r}"
