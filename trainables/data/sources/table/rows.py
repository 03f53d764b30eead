"""Splitting a table into cells.

pyarrow does it for any regular table. It counts no lines, pads no short row, and takes a quote behind a space
for text. Python's csv module, several times slower, is for such files and for a message's line number.
"""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from search_spaces.errors import InputError
from trainables.data.sources.table.cells import in_threads
from trainables.data.sources.table.numbers import bytes_in, holds

_BLOCK_BYTES = 4 << 20
_BATCH_ROWS = 4096
_WHITESPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))  # All that `str.strip` removes.
_LINE_END = re.compile(rb"\r\n?|\n")


class _Irregular(Exception):
    """pyarrow cannot split this table, or would split it otherwise than the csv module."""


@dataclass(frozen=True)
class Rows:
    """The rows of a table whose header has been found. A row whose cells are all blank does not count."""

    path: Path
    content: bytes  # The whole file, as UTF-8.
    delimiter: str
    header_line: int
    has_quoting: bool = True
    strict: bool = False  # Whether a stray quote is an error.

    def header_and_columns(self) -> tuple[list[str], list[pa.StringArray]]:
        rows = (cells for _, cells in self._numbered())
        if not (header := [cell.strip() for cell in next(rows, [])]):
            return [], []
        try:
            return header, _without_blank_rows(in_threads(_checked_and_trimmed, self._split(len(header))))
        except _Irregular:
            return header, in_threads(_trimmed, _as_columns(rows, len(header)))

    def line_of(self, row: int) -> int:
        return next(islice(self._numbered(), row + 1, None))[0]

    def _split(self, width: int) -> list[pa.ChunkedArray]:
        header_end = next(islice(_LINE_END.finditer(self.content), self.header_line - 1, None), None)
        if self.strict or header_end is None:
            raise _Irregular
        names, is_quoted = [*map(str, range(width))], self.has_quoting and b'"' in self.content
        try:
            return arrow_csv.read_csv(
                pa.py_buffer(self.content)[header_end.end() :],
                arrow_csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES),
                arrow_csv.ParseOptions(
                    delimiter=self.delimiter, quote_char=is_quoted and '"', newlines_in_values=is_quoted
                ),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            ).columns
        except pa.ArrowInvalid:
            raise _Irregular from None

    def _numbered(self) -> Iterator[tuple[int, list[str]]]:
        """The header and then each row, as wide as the header, with the line on which it ends."""
        reader = csv.reader(
            lines_of(self.content),
            delimiter=self.delimiter,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if self.has_quoting else csv.QUOTE_NONE,
            strict=self.strict,
        )
        width = 0
        try:
            for cells in reader:
                if reader.line_num == self.header_line:
                    width = len(cells)
                    yield reader.line_num, cells
                elif width and any(map(str.strip, cells)):
                    if any(map(str.strip, cells[width:])):
                        raise InputError(
                            f"data: {self.path}, line {reader.line_num}: {len(cells)} cells, but the header "
                            f"has {width}. Put quotes around any cell that holds {self.delimiter!r}."
                        )
                    yield reader.line_num, cells[:width] + [""] * (width - len(cells))
        except csv.Error as error:
            raise InputError(
                f"data: {self.path}, line {reader.line_num}: {error}. Check the quotes above it."
            ) from None


def lines_of(content: bytes) -> Iterator[str]:
    """The lines of UTF-8 text, each ending in a line feed, whatever line ends the file has."""
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def _as_columns(rows: Iterator[list[str]], width: int) -> list[pa.ChunkedArray]:
    batches = []
    while batch := [*islice(rows, _BATCH_ROWS)]:
        batches.append([pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)])
    return [pa.chunked_array([batch[column] for batch in batches], pa.string()) for column in range(width)]


def _checked_and_trimmed(column: pa.ChunkedArray) -> pa.StringArray:
    cells = column.combine_chunks()
    # A cell this long comes from a quote that is not closed, which the csv module reports.
    if (compute.max(compute.binary_length(cells)).as_py() or 0) > csv.field_size_limit():
        raise _Irregular
    if holds(cells, '"') and compute.any(compute.match_substring_regex(cells, '^ +"')).as_py():
        raise _Irregular
    return _trimmed(cells)


def _trimmed(column: pa.StringArray | pa.ChunkedArray) -> pa.StringArray:
    cells = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    # As signed bytes, all whitespace is at most a space, in or beyond ASCII.
    if bytes_in(cells).view(np.int8).min(initial=127) > ord(" "):
        return cells
    if holds(cells, "\r"):
        cells = compute.replace_substring_regex(cells, "\r\n?", "\n")
    return compute.utf8_trim(cells, _WHITESPACE)


def _without_blank_rows(columns: list[pa.StringArray]) -> list[pa.StringArray]:
    is_filled = compute.not_equal(columns[0], "")
    for cells in columns[1:]:
        if not is_filled.false_count:
            break
        is_filled = compute.or_(is_filled, compute.not_equal(cells, ""))
    return in_threads(lambda cells: cells.filter(is_filled), columns) if is_filled.false_count else columns
