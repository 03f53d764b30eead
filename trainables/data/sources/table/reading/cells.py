"""A table's cells, whatever file they came from."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from search_spaces.errors import InputError, unknown
from search_spaces.reading.letter_case import spelt_as
from search_spaces.sections.data import DataSpec
from trainables.runtime.threads import in_threads

EMPTY = {"", "nan", "n/a", "#n/a", "<na>", "null", "#null!", "?"}
NO_NUMBER = [*{case(cell) for cell in EMPTY for case in (str.lower, str.upper, str.title)}, "NaN", "NA", "."]
UNNAMED = "Unnamed: "
TOP_ROWS = 50  # The header is looked for in so many rows.


class Table:
    """A table's columns, each of numbers or of text. Unnamed and repeated ones are named as pandas does."""

    def __init__(
        self,
        source: str,
        header: Sequence[str],
        columns: Sequence[Any],
        line_of: Callable[[int], str],
        points_are_decimal: bool = True,
        shows_points: bool = False,
    ) -> None:
        """`line_of` says where a row is. Without `points_are_decimal`, 1.234 may be over a thousand."""
        self.source, self.line_of, self.points_are_decimal = source, line_of, points_are_decimal
        self.shows_points = shows_points  # Whether some cell, such as 2.5, can only have a decimal point.
        self.columns: dict[str, pa.Array] = {}
        self._times_named: Counter[str] = Counter()
        for place, (written, cells) in enumerate(zip(header, in_threads(_plain, columns), strict=True)):
            name = tidy(written) or f"{UNNAMED}{place}"
            self._times_named[name] += 1
            while name in self.columns:
                name += ".1"
            self.columns[name] = cells

    def find(self, key: str, written: Iterable[str]) -> list[str]:
        """The header's own spelling of the columns that the study's `key` names."""
        names = [spelt_as(tidy(name), self.columns) for name in written]
        for name in names:
            if name not in self.columns:
                raise InputError(f"data.{key}: in {self.source}, {unknown('column', name, self.columns)}")
            if (n := self._times_named[name]) > 1:
                raise InputError(f"data.{key}: {self.source} has {n} columns called {name!r}. Rename one.")
        return [*dict.fromkeys(names)]

    def texts(self, name: str, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The different cells that a column has in these rows, and each row's place among them."""
        encoded = self.columns[name].take(rows).cast(pa.string()).fill_null("").dictionary_encode()
        return [*map(tidy, encoded.dictionary.to_pylist())], encoded.indices.to_numpy()

    def cell(self, name: str, row: int) -> str:
        """A cell's place and content, for a message."""
        return f"{self.line_of(row)}, column {name!r}: {self.texts(name, np.array([row]))[0][0]!r:.60}"


def header_among(rows: Sequence[Sequence[str]], spec: DataSpec, source: str) -> int:
    """The place of the row that names the target, or else the texts. A title that does has fewer cells."""
    key, target, fewest = ("target", spec.targets[0], 2) if spec.targets else ("text", spec.texts[0], 1)
    named = [[tidy(cell) for cell in row if cell.strip()] for row in rows]
    wide = sorted(
        (place for place, row in enumerate(named) if len(row) >= fewest), key=lambda n: -len(named[n])
    )
    for place in wide:
        if spelt_as(tidy(target), named[place]) in named[place]:
            return place
    if worded := [named[n] for n in wide if not any(cell[:1].isdigit() for cell in named[n])]:
        raise InputError(f"data.{key}: in {source}, {unknown('column', target, worded[0])}")
    raise InputError(
        f"data: {source} has no header with the column {target!r} in its first {TOP_ROWS} lines. "
        "Add one, and separate the cells by commas, semicolons or tabs."
    )


def tidy(cell: str) -> str:
    """A cell in the one form that all ways of saving it share."""
    return unicodedata.normalize("NFC", cell.replace("\ufeff", "").replace("\r\n", "\n").strip())


def holds(cells: pa.StringArray | pa.ChunkedArray, character: str) -> bool:
    """Whether any cell may hold the character. Searching all the bytes is far quicker than each cell."""
    chunks = getattr(cells, "chunks", [cells]) if pa.types.is_string(cells.type) else ()
    return any((_bytes_of(each) == ord(character)).any() for each in chunks)


def _bytes_of(cells: pa.StringArray) -> np.ndarray:
    return np.frombuffer(cells.buffers()[2] or b"", np.uint8)


def _plain(column: Any) -> pa.Array:
    """A column as one array of numbers, or of text without the spaces around it."""
    cells = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    cells = cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) or cells.type == "float16" else cells
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    try:
        cells = cells.cast(pa.string())
        cells = cells.fill_null("") if cells.null_count else cells
        is_trim = _bytes_of(cells).view(np.int8).min(initial=127) > ord(" ")  # It is all visible ASCII.
        return cells if is_trim else compute.utf8_trim_whitespace(cells)
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # It holds lists, or bytes that are no text.
        return pa.array([f"{cell!r:.200}" for cell in cells.to_pylist()], pa.string())
