"""A table's header and cells, from a file as people really save it."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from search_spaces.errors import InputError, unknown
from search_spaces.reading.letter_case import spelt_as
from trainables.data.sources.table.cells import Cells
from trainables.data.sources.table.encoding import read_as_utf8
from trainables.data.sources.table.rows import Rows, lines_of

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # The header is looked for in so many lines.


@dataclass(frozen=True)
class TableText:
    """A table's cells as text, with the lines that they came from."""

    header: list[str]
    columns: list[Cells]
    line_of: Callable[[int], int]  # Where a row ends in the file. It may be slow, so it is for messages.
    delimiter: str
    notes: list[str]

    def cells(self, column: int) -> list[str]:
        return self.columns[column].text.to_pylist()


def read_table(path: Path, target: str, encoding: str | None, has_texts: bool = False) -> TableText:
    """Read a table's cells. Its header is the first row that names `target`."""
    content, notes = read_as_utf8(path, encoding)
    delimiter, header_line = _find_header(content, target, path)
    dialect = _dialect_of_texts(content, delimiter, header_line) if has_texts else {}
    rows = Rows(path, content, delimiter, header_line, **dialect)
    header, columns = rows.header_and_columns()
    if not columns or not len(columns[0]):
        raise InputError(f"data: {path} has no rows below its header. Check that it is the right file.")
    return TableText(header, [*map(Cells, columns)], rows.line_of, delimiter, notes)


def _dialect_of_texts(content: bytes, delimiter: str, header_line: int) -> dict[str, Any]:
    """How to read quotes. Many files of texts have no quoting, and a stray quote must not swallow lines."""
    lines = [line.rstrip("\n") for line in islice(lines_of(content), header_line - 1, None)]
    lines = [line for line in lines if line.replace(delimiter, "").strip()]
    is_a_row_each = {line.count(delimiter) for line in lines} == {lines[0].count(delimiter)}
    between_cells = f"{re.escape(delimiter)}\n"
    cell = rf'(?: *"(?:[^"]|"")*+" *|[^"{between_cells}]*+)'
    well_quoted = re.compile(rf"{cell}(?:[{between_cells}]{cell})*+")
    # Texts hold commas, but no tabs. So only without tabs is a pair of quotes on two lines likely one cell.
    records = lines if delimiter == "\t" else ["\n".join(lines)]
    is_well_quoted = all(well_quoted.fullmatch(each) for each in records if '"' in each)
    if is_a_row_each and not is_well_quoted:
        return {"has_quoting": False}
    return {"strict": not is_well_quoted}


def _find_header(content: bytes, target: str, path: Path) -> tuple[str, int]:
    top = list(islice(lines_of(content), _HEADER_WITHIN))
    candidates = []
    for delimiter in _DELIMITERS:
        for number, line in enumerate(top, start=1):
            try:
                cells = [
                    cell.strip()
                    for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                ]
            except csv.Error:
                continue
            # A title may name the target too, but it has fewer cells.
            candidates.append(
                (spelt_as(target, cells) in cells, sum(map(bool, cells)), -number, delimiter, cells)
            )
    found, width, line_number, delimiter, _ = max(candidates, default=(False, 0, 0, "", []))
    if found and width > 1:
        return delimiter, -line_number
    words = [each for each in candidates if each[1] > 1 and not any(cell[:1].isdigit() for cell in each[4])]
    if not words:
        raise InputError(
            f"data: {path} has no header with the column {target!r} in its first {_HEADER_WITHIN} lines. "
            "Add one, and separate the cells by commas, semicolons or tabs."
        )
    raise InputError(f"data.target: in {path}, {unknown('column', target, max(words)[4])}")
