"""A CSV or TSV table, as pyarrow splits it: where its header is, and what its quotes mean."""

import re
from collections.abc import Container
from itertools import accumulate, groupby
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from trainables.data.sources.table.reading.cells import NO_NUMBER, TOP_ROWS, Table, header_among, holds, tidy

_DELIMITERS = ",;\t|"
_BLOCK_BYTES = 4 << 20  # A row may be no longer.
_PLAIN, _DECIMAL = re.compile(r"-?\d*\.?\d+"), re.compile(r"-?\d+([.,])(\d\d?|\d{4,})")
_CONVERTING = {"check_utf8": False, "null_values": NO_NUMBER, "true_values": [], "false_values": []}


def read_delimited(content: bytes, source: str, spec: DataSpec, is_main: bool) -> Table:
    """Split UTF-8 text into a table, whose header is the row that names the target."""
    content = content.rstrip(b"\x1a\0")  # DOS and some databases pad the last line.
    if b' "' in content:  # pyarrow takes an opening quote behind a space for text.
        content = re.sub(rb'(?<=[,;\t|\r\n]) +"(?!"[^,;\t|\r\n])', b'"', content)
    top = content[:_BLOCK_BYTES].splitlines(keepends=True)[:TOP_ROWS]
    delimiter, above, (header, *first) = _find_header(b"".join(top), spec, source)
    body, width = memoryview(content)[sum(map(len, top[:above])) :], len(header)
    quote = '"' if b'"' in content and not (spec.text and _quotes_are_text(bytes(body), delimiter)) else False
    # pyarrow converts plain numbers far more quickly. It is given a point only if the first rows show one.
    marks = {found[1] for row in first for cell in row if (found := _DECIMAL.fullmatch(cell))}
    point = "." if marks == {"."} and spec.decimal != "," else "\1"
    names = {tidy(name).casefold() for name in [*spec.targets, spec.group or ""]}
    numeric = {n for row in first for n, cell in enumerate(row[:width]) if _PLAIN.fullmatch(cell)}
    numeric = {n for n in numeric if is_main and not spec.text and tidy(header[n]).casefold() not in names}
    columns = _grid(body or b"\n", width, delimiter, quote, numeric, point).columns

    spanning = [cells for cells in columns if quote and (holds(cells, "\n") or holds(cells, "\r"))]
    if spanning and (end := _well_quoted_part(body, delimiter)) < len(body):
        raise InputError(
            f"data: {source}, line {above + len(bytes(body[: end + 1]).splitlines())}: a quote is not "
            "closed. Close it, and double any quote within a cell."
        )

    def line_of(row: int) -> str:
        breaks = (compute.count_substring_regex(cells[:row], r"\r\n?|\n") for cells in spanning)
        return f"line {above + row + 1 + sum(compute.sum(each, min_count=0).as_py() for each in breaks)}"

    for cells in columns[width:]:
        if (row := compute.index(compute.match_substring_regex(cells, r"\S"), True).as_py()) >= 0:
            raise InputError(
                f"data: {source}, {line_of(row)}: it has more cells than the header's {width}. "
                f"Put quotes around any cell that holds {delimiter!r}, and give every column a name."
            )
    return Table(source, header, columns[:width], line_of, delimiter == ",", shows_points=point == ".")


def _find_header(top: bytes, spec: DataSpec, source: str) -> tuple[str, int, list[list[str]]]:
    """The delimiter that gives the header the most cells, its last line, and the rows from it on."""
    candidates = []
    for delimiter in _DELIMITERS if top.strip() else "":
        rows = [[c for c in row.values() if c is not None] for row in _grid(top, 1, delimiter).to_pylist()]
        ends = accumulate(len(f"[{','.join(row)}]".encode().splitlines()) for row in rows)
        candidates += [(delimiter, end, rows[place:]) for place, end in enumerate(ends)]
    return candidates[header_among([rows[0] for *_, rows in candidates], spec, source)]


def _grid(
    content: Any, width: int, delimiter: str, quote: Any = '"', numeric: Container[int] = (), point: str = "."
) -> pa.Table:
    """Every row, blank ones too, filled up with nulls. All is text, except perhaps the `numeric` columns."""
    dialect = {"delimiter": delimiter, "quote_char": quote, "newlines_in_values": bool(quote)}

    def parse(text: bytes, count: int, inferred: Container[int] = (), on_odd_row: Any = None) -> pa.Table:
        names = [*map(str, range(count))]
        types = {name: pa.string() for name in names if int(name) not in inferred}
        reading = csv.ReadOptions(use_threads=not on_odd_row, block_size=_BLOCK_BYTES, column_names=names)
        parsing = csv.ParseOptions(ignore_empty_lines=False, invalid_row_handler=on_odd_row, **dialect)
        converting = csv.ConvertOptions(column_types=types, decimal_point=point, **_CONVERTING)
        return csv.read_csv(pa.py_buffer(text), reading, parsing, converting)

    def set_aside(row: csv.InvalidRow) -> str:
        odd.append((row.actual_columns, row.number, row.text))
        return "skip"

    odd: list[tuple[int, int, str]] = []
    try:
        return parse(content, width, numeric)
    except pa.ArrowInvalid:  # pyarrow numbers the odd rows only when it runs on one thread.
        parts = [parse(content, width, on_odd_row=set_aside)]
    odd.sort()
    for count, rows in groupby(odd, key=lambda row: row[0]):
        parts.append(parse("".join(f"{text}\n" for *_, text in rows).encode(), count))
    grid, places = pa.concat_tables(parts, promote_options="default"), [row[1] - 1 for row in odd]
    return grid.take(np.append(np.delete(np.arange(len(grid)), places), places).argsort())


def _well_quoted_part(text: bytes | memoryview, delimiter: str) -> int:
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
