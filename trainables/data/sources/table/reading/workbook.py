"""The table in an Excel workbook."""

import re
import warnings
from contextlib import closing
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import Any

import pyarrow as pa

from search_spaces.errors import InputError, unknown
from search_spaces.sections.data import DataSpec
from trainables.data.sources.table.reading.cells import TOP_ROWS, Table, header_among


def read_workbook(path: Path, spec: DataSpec, most_rows: int) -> Table:
    """Read the visible sheet whose header names the target. A formula gives its stored result."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(f"data: {path} needs prunetune's extra `xlsx`. Install it, or save a CSV.") from None
    with warnings.catch_warnings(action="ignore"), closing(load_workbook(path, True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets if sheet.sheet_state == "visible"}
        name, above = _find_header(sheets, spec, str(path))
        columns = [*zip_longest(*_rows(sheets[name], most_rows)[above:])]
    header, cells = [_text(each[0]) for each in columns], [_as_array(each[1:]) for each in columns]
    return Table(str(path), header, cells, lambda row: f"row {above + row + 2} of the sheet {name!r}")


def _find_header(sheets: dict[str, Any], spec: DataSpec, source: str) -> tuple[str, int]:
    """The sheet that holds the table, and the number of rows above its header."""
    if spec.sheet and len(sheets) > 1 and spec.sheet not in sheets:
        raise InputError(f"data.sheet: in {source}, {unknown('sheet', spec.sheet, sheets)}")
    tops = {name: _rows(sheets[name], TOP_ROWS) for name in sheets.keys() & {spec.sheet} or sheets}
    rows = [(name, n, {*map(_text, row)} - {""}) for name in tops for n, row in enumerate(tops[name])]
    name, above, header = rows[header_among([sorted(row) for *_, row in rows], spec, source)]
    if len(alike := sorted({each for each, _, row in rows if 2 * len(row & header) > len(header)})) > 1:
        raise InputError(f"data: {source} has this table in the sheets {alike}. Set data.sheet to one.")
    return name, above


def _rows(sheet: Any, count: int) -> list[list[Any]]:
    """A sheet's first rows. A merged cell's value stands in each row that it spans."""
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()  # Many programs state a wrong size.
    rows = [*map(list, islice(sheet.values, count))]
    with sheet._get_source() as source:  # openpyxl lists merged cells only if it holds all others in memory.
        merged = re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', source.read())
    for column, first, _, last in (range_boundaries(each.decode()) for each in merged):
        for upper, row in pairwise(rows[first - 1 : last]):
            row += [None] * (column - len(row))
            row[column - 1] = upper[column - 1] if len(upper) >= column else None
    return rows


def _as_array(cells: tuple[Any, ...]) -> pa.Array:
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
    return pa.array([*map(_text, cells)], pa.string())


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)
