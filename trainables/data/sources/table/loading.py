"""A CSV table: its targets in some columns, and numbers or categories in the others."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from search_spaces.errors import InputError
from search_spaces.records.facts import HeldInputs
from search_spaces.sections.data import DataSpec
from trainables.data.sources.table.cells import in_threads
from trainables.data.sources.table.columns import (
    Column,
    as_numbers,
    describe,
    fill_values,
    kind_of,
    one_hot,
    other_spellings,
    side_by_side,
)
from trainables.data.sources.table.target_columns import (
    cell_place,
    in_header,
    read_targets,
    require_one_each,
    tidy_name,
)
from trainables.data.sources.table.text import TableText, read_table
from trainables.data.splitting import Source


def load_table(spec: DataSpec, say: Callable[[str], None], task: str) -> Source:
    table = read_table(Path(str(spec)), tidy_name(spec.targets[0]), spec.encoding)
    targets, drop = (
        in_header(table, key, names, spec) for key, names in (("target", spec.targets), ("drop", spec.drop))
    )
    chosen, notes = _input_columns(table, [*targets, *drop], spec)
    texts = {column for column, kind in chosen.items() if kind == "text"}
    values, decimal = read_targets(table, targets, spec, task, [each for each in chosen if each not in texts])

    def read(column: int) -> Column:
        name, cells, place = (
            table.header[column],
            table.columns[column],
            partial(cell_place, table, column, spec),
        )
        if column in texts:
            return one_hot(name, cells, place)
        numbers = as_numbers(cells, decimal, place, "list the column in data.drop")
        return Column(name, numbers, int(np.isnan(numbers).sum()))

    columns = in_threads(read, chosen)
    reading: dict[str, Any] = {"columns": [name for column in columns for name in column.input_names]}
    if texts:
        reading["one_hot"] = {column.name: [*column.categories] for column in columns if column.categories}
    by_place = dict(zip(chosen, columns, strict=True))
    of_text = [place for place in chosen if place in texts]

    def as_held(_: str, rows: np.ndarray) -> list[np.ndarray]:
        numbers = [column.values[rows] for place, column in by_place.items() if place not in texts]
        cells = [table.columns[place].text.take(rows).to_pylist() for place in of_text]
        return [np.array(each).T for each in (numbers, cells) if each]

    inputs = side_by_side(columns)
    spellings = {by_place[at].name: other_spellings(by_place[at], table.columns[at]) for at in of_text}
    return Source(
        (inputs, values),
        reading=reading,
        notes=table.notes + notes + describe(columns),
        target_names=targets,
        held=HeldInputs.of([inputs]).model_copy(update={"spellings": spellings}),
        as_held=as_held,
        fill=partial(fill_values, columns),
    )


def _input_columns(table: TableText, others: list[str], spec: DataSpec) -> tuple[dict[int, str], list[str]]:
    """The kind of each column that gives inputs, by its place, and notes on the columns that are left out."""
    require_one_each(table, table.header, spec)
    candidates = {column: name for column, name in enumerate(table.header) if name not in others}
    named = [column for column, name in candidates.items() if name and not name.startswith("Unnamed: ")]
    kinds = dict(zip(named, in_threads(kind_of, [table.columns[column] for column in named]), strict=True))
    columns: dict[int, str] = {}
    notes = []
    for column, name in candidates.items():
        if kinds.get(column) == "empty":
            notes.append(f"The column {name!r} is empty, and is left out.")
        elif column in kinds:
            columns[column] = kinds[column]
        elif not table.columns[column].is_blank:
            # Usually the row numbers that pandas or R wrote, which give a sorted table's classes away.
            notes.append(f"Column {column + 1} of the table has no name, and is left out.")
    if not columns:
        raise InputError(f"data: {spec} has no column left beside its target. The inputs need at least one.")
    return columns, notes
