"""A CSV table: one column of classes, and numbers in the others."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from search_spaces.data import DataSpec
from search_spaces.errors import InputError, unknown
from trainables.data.splitting import Source
from trainables.data.table_numbers import decimal_mark, parse_number
from trainables.data.table_text import Table, read_table

_MISSING = {"", "nan", "n/a", "#n/a", "null", "?"}
_LARGEST = float(np.finfo(np.float32).max)


def load_table(spec: DataSpec, say: Callable[[str], None]) -> Source:
    target = unicodedata.normalize("NFC", str(spec.target).strip())
    table = read_table(Path(str(spec)), target, spec.encoding)
    columns, notes = _input_columns(table, target, spec)
    decimal = spec.decimal or decimal_mark((row[c] for row in table.rows for c in columns), table.delimiter)
    if decimal is None:
        raise InputError(
            f"data: {spec} has numbers like 1,234 or 1.234, "
            f"and none that shows which mark is the decimal one. "
            'Set data.decimal to "." or ",".'
        )
    inputs = np.stack([_numbers(table, column, decimal, spec) for column in columns], axis=1)
    labels = _labels(table, table.header.index(target), decimal, spec)
    reading = {"columns": [table.header[column] for column in columns]}
    return Source((inputs, labels), reading=reading, notes=table.notes + notes)


def _input_columns(table: Table, target: str, spec: DataSpec) -> tuple[list[int], list[str]]:
    for name, count in Counter(filter(None, table.header)).items():
        if count > 1:
            raise InputError(
                f"data: {spec} has {count} columns called {name!r}. Give each a name of its own."
            )
    for name in spec.drop:
        if name not in table.header:
            raise InputError(f"data.drop: {unknown('column', name, table.header)}")
    columns, notes = [], []
    for column, name in enumerate(table.header):
        if name and not name.startswith("Unnamed: "):
            columns += [] if name in (target, *spec.drop) else [column]
        elif any(row[column] for row in table.rows):
            # Usually the row numbers that pandas or R wrote, which give a sorted table's classes away.
            notes.append(f"Column {column + 1} of the table has no name, and is left out.")
    if not columns:
        raise InputError(f"data: {spec} has no column left beside {target!r}. The inputs need at least one.")
    return columns, notes


def _numbers(table: Table, column: int, decimal: str, spec: DataSpec) -> np.ndarray:
    cells = [row[column] for row in table.rows]
    values = {cell: parse_number(cell, decimal) for cell in dict.fromkeys(cells)}
    for cell, value in values.items():
        if value is None or abs(value) > _LARGEST:
            problem = f"{cell!r} is not a number with the decimal mark {decimal!r}. Mend it"
            if cell.lower() in _MISSING:
                problem = f"the cell is empty{f' ({cell})' if cell else ''}. Fill it in, remove the row"
            place = _place(table, cells.index(cell), column, spec)
            raise InputError(f"{place}: {problem}, or list the column in data.drop.")
    return np.array([values[cell] for cell in cells], dtype=np.float32)


def _labels(table: Table, column: int, decimal: str, spec: DataSpec) -> np.ndarray:
    cells = [row[column].replace("\xa0", " ") for row in table.rows]  # Nobody can see the difference.
    distinct = dict.fromkeys(cells)
    numbers = {cell: parse_number(cell, decimal) for cell in distinct if not cell.isalpha()}
    numeric = {cell for cell, value in numbers.items() if value is not None}
    for cell in distinct:
        # NA may be North America, but not among numbers.
        blank = cell.lower() in _MISSING or (cell == "NA" and len(numeric) == len(distinct) - 1)
        if cell not in spec.classes and (blank or "\n" in cell):
            problem = (
                "the class is empty. Fill it in, or remove the row"
                if blank
                else "the class runs over several lines, or a quote is not closed. Put it on one line"
            )
            raise InputError(f"{_place(table, cells.index(cell), column, spec)}: {problem}.")
    if (
        len(numeric) == len(distinct)
        and any(decimal in cell for cell in distinct)
        and not distinct.keys() <= {*spec.classes}
    ):
        return np.array([numbers[cell] for cell in cells])  # 1.0 is the class 1.
    return np.array(cells)


def _place(table: Table, row: int, column: int, spec: DataSpec) -> str:
    return f"data: {spec}, line {table.lines[row]}, column {table.header[column]!r}"
