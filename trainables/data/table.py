"""A CSV table: its targets in some columns, and numbers or categories in the others."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from search_spaces.data import DataSpec
from search_spaces.errors import InputError, unknown
from search_spaces.letter_case import spelt_as
from search_spaces.metrics import CLASSIFICATION, REGRESSION
from trainables.data.splitting import Source
from trainables.data.table_columns import (
    EMPTY,
    Column,
    as_numbers,
    describe,
    fill_values,
    is_empty,
    is_text,
    one_hot,
)
from trainables.data.table_numbers import decimal_mark, parse_number
from trainables.data.table_text import Table, read_table


def load_table(spec: DataSpec, say: Callable[[str], None], task: str) -> Source:
    table = read_table(Path(str(spec)), _tidy(spec.targets[0]), spec.encoding)
    targets, drop = (
        _in_header(table, key, names) for key, names in (("target", spec.targets), ("drop", spec.drop))
    )
    chosen, notes = _input_columns(table, [*targets, *drop], spec)
    predicted = [table.header.index(name) for name in targets]
    in_classes = task == CLASSIFICATION or (task != REGRESSION and _holds_names(table, predicted, spec))
    texts = {column for column in chosen if is_text(table.cells(column))}
    numeric = [column for column in chosen if column not in texts] + ([] if in_classes else predicted)
    decimal = spec.decimal or decimal_mark((row[c] for row in table.rows for c in numeric), table.delimiter)
    if decimal is None:
        raise InputError(
            f"data: {spec} has numbers like 1,234 or 1.234, "
            f"and none that shows which mark is the decimal one. "
            'Set data.decimal to "." or ",".'
        )

    def read(column: int) -> Column:
        name, cells, place = table.header[column], table.cells(column), partial(_place, table, column, spec)
        if column in texts:
            return one_hot(name, cells, place)
        return Column(name, as_numbers(cells, decimal, place, "list the column in data.drop")[:, None])

    columns = [*map(read, chosen)]
    if in_classes:
        values = _labels(table, predicted[0], decimal, spec)
    else:
        values = np.stack([_quantities(table, column, decimal, spec) for column in predicted], axis=1)
    reading: dict[str, Any] = {"columns": [name for column in columns for name in column.input_names]}
    if texts:
        reading["one_hot"] = {column.name: [*column.categories] for column in columns if column.categories}
    return Source(
        (np.hstack([column.values for column in columns]), values),
        reading=reading,
        notes=table.notes + notes + describe(columns),
        target_names=targets,
        fill=partial(fill_values, columns) if any(column.empty_cells for column in columns) else None,
    )


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def _in_header(table: Table, key: str, written: list[str]) -> list[str]:
    """The header's own spelling of each name."""
    names = [spelt_as(_tidy(name), table.header) for name in written]
    if missing := [name for name in names if name not in table.header]:
        raise InputError(f"data.{key}: {unknown('column', missing[0], table.header)}")
    if key == "target" and len(set(names)) < len(names):
        raise InputError("data.target: a column is repeated. List each one once.")
    return names


def _holds_names(table: Table, predicted: list[int], spec: DataSpec) -> bool:
    """For the user's own task: whether its one target is listed classes, or text with no number in it."""
    cells = {row[predicted[0]] for row in table.rows}
    text = all(parse_number(cell, mark) is None for cell in cells for mark in ".,")
    return len(predicted) == 1 and (text or bool(spec.classes))


def _input_columns(table: Table, others: list[str], spec: DataSpec) -> tuple[list[int], list[str]]:
    for name, count in Counter(filter(None, table.header)).items():
        if count > 1:
            raise InputError(
                f"data: {spec} has {count} columns called {name!r}. Give each a name of its own."
            )
    columns, notes = [], []
    for column, name in enumerate(table.header):
        if name in others:
            continue
        if name and not name.startswith("Unnamed: "):
            if all(is_empty(row[column]) for row in table.rows):
                notes.append(f"The column {name!r} is empty, and is left out.")
            else:
                columns.append(column)
        elif any(row[column] for row in table.rows):
            # Usually the row numbers that pandas or R wrote, which give a sorted table's classes away.
            notes.append(f"Column {column + 1} of the table has no name, and is left out.")
    if not columns:
        raise InputError(f"data: {spec} has no column left beside its target. The inputs need at least one.")
    return columns, notes


def _quantities(table: Table, column: int, decimal: str, spec: DataSpec) -> np.ndarray:
    place = partial(_place, table, column, spec)
    values = as_numbers(table.cells(column), decimal, place, "predict another column")
    if (empty := np.isnan(values)).any():
        raise InputError(
            f"{place(int(empty.argmax()))}: the cell is empty. Fill in the target, or remove the row."
        )
    return values


def _labels(table: Table, column: int, decimal: str, spec: DataSpec) -> np.ndarray:
    cells = [row[column].replace("\xa0", " ") for row in table.rows]  # Nobody can see the difference.
    distinct = dict.fromkeys(cells)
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
            raise InputError(f"{_place(table, column, spec, cells.index(cell))}: {problem}.")
    if (
        len(numeric) == len(distinct)
        and any(decimal in cell for cell in distinct)
        and not distinct.keys() <= {*spec.classes}
    ):
        return np.array([numbers[cell] for cell in cells])  # 1.0 is the class 1.
    return np.array(cells)


def _place(table: Table, column: int, spec: DataSpec, row: int) -> str:
    return f"data: {spec}, line {table.lines[row]}, column {table.header[column]!r}"
