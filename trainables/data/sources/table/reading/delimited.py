"""A CSV or TSV table, as pyarrow splits it: where its header is, and what its quotes mean."""

import re
from collections.abc import Callable
from itertools import groupby

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from search_spaces.errors import InputError
from trainables.data.sources.table.reading.cells import HEADER_WITHIN, Table, header_among, holds

_DELIMITERS = ",;\t|"
_BLOCK_BYTES = 4 << 20  # A row may be no longer.


def read_delimited(content: bytes, source: str, target: str, has_texts: bool) -> Table:
    """Split UTF-8 text into a table, whose header is the row that names `target`."""
    content = content.rstrip(b"\x1a\0")  # DOS and some databases pad the last line.
    if b' "' in content:  # pyarrow takes an opening quote behind a space for text.
        content = re.sub(rb'(?<=[,;\t|\r\n]) +"(?!"[^,;\t|\r\n])', b'"', content)
    top = content[:_BLOCK_BYTES].splitlines(keepends=True)[:HEADER_WITHIN]
    delimiter, above, width = _find_header(b"".join(top), target, source)
    body = content[sum(map(len, top[:above])) :]
    is_quoted = b'"' in body and not (has_texts and _quotes_are_text(body, delimiter))
    columns = [each.combine_chunks() for each in _grid(body, delimiter, width, is_quoted).columns]

    spanning = [cells for cells in columns if is_quoted and (holds(cells, "\n") or holds(cells, "\r"))]
    if spanning and (end := _well_quoted_part(body, delimiter)) < len(body):
        raise InputError(
            f"data: {source}, line {above + len(body[: end + 1].splitlines())}: a quote is not closed. "
            "Close it, and double any quote within a cell."
        )

    def line_of(row: int) -> str:
        breaks = (compute.count_substring_regex(cells[: row + 1], r"\r\n?|\n") for cells in spanning)
        return f"line {above + row + 2 + sum(compute.sum(each, min_count=0).as_py() for each in breaks)}"

    for cells in columns[width:]:
        if (row := compute.index(compute.match_substring_regex(cells, r"\S"), True).as_py()) >= 0:
            raise InputError(
                f"data: {source}, {line_of(row - 1)}: it has more cells than the header's {width}. "
                f"Put quotes around any cell that holds {delimiter!r}."
            )
    header = [cells[0].as_py() for cells in columns[:width]]
    return Table(source, header, [cells[1:] for cells in columns[:width]], line_of, delimiter == ",")


def _find_header(top: bytes, target: str, source: str) -> tuple[str, int, int]:
    """The delimiter that gives the header the most cells, the number of lines above it, and its width."""
    candidates = []
    for delimiter in _DELIMITERS if top.strip() else "":
        above = 0
        for row in _grid(top, delimiter, 1, is_quoted=True).to_pylist():
            cells = [cell for cell in row.values() if cell is not None]
            candidates.append((delimiter, above, cells))
            above += len(f"[{','.join(cells)}]".encode().splitlines())
    delimiter, above, cells = candidates[header_among([each[2] for each in candidates], target, source)]
    return delimiter, above, len(cells)


def _grid(content: bytes, delimiter: str, width: int, is_quoted: bool) -> pa.Table:
    """Every row as text, blank ones too. Rows of another width than `width` are filled up with nulls."""

    def parse(text: bytes, count: int, on_odd_row: Callable[[csv.InvalidRow], str] | None = None) -> pa.Table:
        names = [*map(str, range(count))]
        return csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES, use_threads=not on_odd_row),
            csv.ParseOptions(
                delimiter=delimiter,
                quote_char=is_quoted and '"',
                newlines_in_values=is_quoted,
                ignore_empty_lines=False,
                invalid_row_handler=on_odd_row,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )

    def set_aside(row: csv.InvalidRow) -> str:
        odd.append((row.actual_columns, row.number, row.text))
        return "skip"

    odd: list[tuple[int, int, str]] = []
    try:
        return parse(content, width)
    except pa.ArrowInvalid:  # pyarrow numbers the odd rows only when it runs on one thread.
        parts = [parse(content, width, set_aside)]
    odd.sort()
    for count, rows in groupby(odd, key=lambda row: row[0]):
        parts.append(parse("".join(f"{text}\n" for *_, text in rows).encode(), count))
    grid, places = pa.concat_tables(parts, promote_options="default"), [row[1] - 1 for row in odd]
    return grid.take(np.append(np.delete(np.arange(len(grid)), places), places).argsort())


def _well_quoted_part(text: bytes, delimiter: str) -> int:
    """The length of the text's beginning in which all quotes keep to CSV's rules."""
    ends = f"{re.escape(delimiter)}\r\n"
    cells = rf'(?:(?: *"(?:[^"]|"")*+" *|[^"{ends}]*+)(?:[{ends}]|\Z))*+'
    return re.compile(cells.encode()).match(text).end()  # type: ignore[union-attr]


def _quotes_are_text(body: bytes, delimiter: str) -> bool:
    """Whether each line is a row whose quotes break the rules, as in many files of texts."""
    lines = [line for line in body.splitlines() if line.replace(delimiter.encode(), b"").strip()]
    is_a_row_each = len({line.count(delimiter.encode()) for line in lines}) == 1
    # Texts hold commas, but no tabs. So only without tabs is a pair of quotes on two lines likely one cell.
    records = [line for line in lines if b'"' in line] if delimiter == "\t" else [body]
    return is_a_row_each and any(_well_quoted_part(each, delimiter) < len(each) for each in records)
