"""A CSV table: its targets in some columns, and numbers in the others."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from search_spaces.data import DataSpec
from search_spaces.errors import InputError, unknown
from search_spaces.metrics import CLASSIFICATION, REGRESSION
from trainables.data.splitting import Source
from trainables.data.table_numbers import decimal_mark, parse_number
from trainables.data.table_text import Table, read_table

_MISSING = {"", "nan", "n/a", "#n/a", "null", "?"}
_LARGEST = float(np.finfo(np.float32).max)


def load_table(spec: DataSpec, say: Callable[[str], None], task: str) -> Source:
    targets = [unicodedata.normalize("NFC", name.strip()) for name in spec.targets]
    table = read_table(Path(str(spec)), targets[0], spec.encoding)
    columns, notes = _input_columns(table, targets, spec)
    predicted = [table.header.index(name) for name in targets]
    in_classes = task == CLASSIFICATION or (task != REGRESSION and _holds_names(table, predicted, spec))
    numeric = columns if in_classes else columns + predicted
    decimal = spec.decimal or decimal_mark((row[c] for row in table.rows for c in numeric), table.delimiter)
    if decimal is None:
        raise InputError(
            f"data: {spec} has numbers like 1,234 or 1.234, "
            f"and none that shows which mark is the decimal one. "
            'Set data.decimal to "." or ",".'
        )

    def numbers(chosen: list[int], otherwise: str) -> np.ndarray:
        return np.stack([_numbers(table, column, decimal, spec, otherwise) for column in chosen], axis=1)

    inputs = numbers(columns, "list the column in data.drop")
    if in_classes:
        values = _labels(table, predicted[0], decimal, spec)
    else:
        values = numbers(predicted, "predict another column")
    reading = {"columns": [table.header[column] for column in columns]}
    return Source((inputs, values), reading=reading, notes=table.notes + notes, target_names=targets)


def _holds_names(table: Table, predicted: list[int], spec: DataSpec) -> bool:
    """For the user's own task: whether its one target is listed classes, or text with no number in it."""
    cells = {row[predicted[0]] for row in table.rows}
    text = all(parse_number(cell, mark) is None for cell in cells for mark in ".,")
    return len(predicted) == 1 and (text or bool(spec.classes))


def _input_columns(table: Table, targets: list[str], spec: DataSpec) -> tuple[list[int], list[str]]:
    for name, count in Counter(filter(None, table.header)).items():
        if count > 1:
            raise InputError(
                f"data: {spec} has {count} columns called {name!r}. Give each a name of its own."
            )
    for key, names in (("target", targets), ("drop", spec.drop)):
        if missing := [name for name in names if name not in table.header]:
            raise InputError(f"data.{key}: {unknown('column', missing[0], table.header)}")
    columns, notes = [], []
    for column, name in enumerate(table.header):
        if name and not name.startswith("Unnamed: "):
            columns += [] if name in (*targets, *spec.drop) else [column]
        elif any(row[column] for row in table.rows):
            # Usually the row numbers that pandas or R wrote, which give a sorted table's classes away.
            notes.append(f"Column {column + 1} of the table has no name, and is left out.")
    if not columns:
        raise InputError(f"data: {spec} has no column left beside its target. The inputs need at least one.")
    return columns, notes


def _numbers(table: Table, column: int, decimal: str, spec: DataSpec, otherwise: str) -> np.ndarray:
    cells = [row[column] for row in table.rows]
    values = {cell: parse_number(cell, decimal) for cell in dict.fromkeys(cells)}
    for cell, value in values.items():
        if value is None or abs(value) > _LARGEST:
            problem = f"{cell!r} is not a number with the decimal mark {decimal!r}. Mend it"
            if cell.lower() in _MISSING:
                problem = f"the cell is empty{f' ({cell})' if cell else ''}. Fill it in, remove the row"
            place = _place(table, cells.index(cell), column, spec)
            raise InputError(f"{place}: {problem}, or {otherwise}.")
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
