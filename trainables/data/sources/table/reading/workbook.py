"""The table in an Excel workbook."""

import warnings
from contextlib import closing
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import pyarrow as pa

from search_spaces.errors import InputError
from trainables.data.sources.table.reading.cells import TOP_ROWS, Table, header_among


def read_workbook(path: Path, target: str, most_rows: int) -> Table:
    """Read the first visible sheet whose header names `target`. A formula gives its stored result."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(f"data: {path} needs prunetune's extra `xlsx`. Install it, or save a CSV.") from None
    with warnings.catch_warnings(action="ignore"), closing(load_workbook(path, True, data_only=True)) as book:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        top = []
        for sheet in sheets:
            sheet.reset_dimensions()  # Many programs state a wrong size.
            top += [(sheet, *each) for each in enumerate(islice(sheet.values, TOP_ROWS), start=1)]
        sheet, line, _ = top[header_among([[*map(_text, each[2])] for each in top], target, str(path))]
        columns = [*zip_longest(*islice(sheet.values, line - 1, most_rows))]
    header, cells = [_text(each[0]) for each in columns], [_as_array(each[1:]) for each in columns]
    return Table(str(path), header, cells, lambda row: f"row {line + row + 1} of the sheet {sheet.title!r}")


def _as_array(cells: tuple[Any, ...]) -> pa.Array:
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
    return pa.array([*map(_text, cells)], pa.string())


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)
