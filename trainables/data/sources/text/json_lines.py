"""A JSON Lines file as a table: one object on each line, with a key for each column."""

import json
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from search_spaces.errors import InputError
from search_spaces.reading.letter_case import spelt_as
from trainables.data.sources.table.cells import Cells
from trainables.data.sources.table.encoding import read_as_utf8
from trainables.data.sources.table.text import TableText


def read_json_lines(path: Path, wanted: Sequence[str], encoding: str | None) -> TableText:
    """Read a JSON Lines file as a table. Only the `wanted` columns have their cells filled."""
    content, notes = read_as_utf8(path, encoding)
    # Not `splitlines`, which also splits at characters that a JSON string may hold.
    numbered = enumerate(content.decode().replace("\r\n", "\n").replace("\r", "\n").split("\n"), start=1)
    objects = {
        number: _parsed(line, f"data: {path}, line {number}") for number, line in numbered if line.strip()
    }
    if not objects:
        raise InputError(f"data: {path} has no rows. Check that it is the right file.")
    header = [*dict.fromkeys(key for each in objects.values() for key in each)]
    read = {spelt_as(name, header) for name in wanted}
    rows = [
        [
            _cell(each.get(key), f"data: {path}, line {number}, column {key!r}") if key in read else ""
            for key in header
        ]
        for number, each in objects.items()
    ]
    columns = [Cells(pa.array(cells, pa.string())) for cells in zip(*rows, strict=True)]
    return TableText(header, columns, [*objects].__getitem__, "", notes)


def _parsed(line: str, place: str) -> dict[str, Any]:
    def by_key(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {unicodedata.normalize("NFC", key.strip()): value for key, value in pairs}
        if len(found) < len(pairs):
            raise ValueError("a key is repeated")
        return found

    try:
        found = json.loads(line, object_pairs_hook=by_key, strict=False)
    except (ValueError, RecursionError) as error:
        problem = (
            "it is nested too deeply" if isinstance(error, RecursionError) else getattr(error, "msg", error)
        )
        raise InputError(f"{place}: {problem}. Write one whole JSON object on each line.") from None
    if not isinstance(found, dict):
        raise InputError(
            f"{place}: it holds no object. Write one JSON object on each line, with no list around."
        )
    return found


def _cell(value: Any, place: str) -> str:
    if isinstance(value, dict | list):
        raise InputError(f"{place}: it holds several values. Give one text or number.")
    cell = "" if value is None else value if isinstance(value, str) else json.dumps(value)
    # A text that was cut in the middle of an emoji ends in half a pair, which no tokenizer takes.
    return unicodedata.normalize(
        "NFC", cell.encode("utf-16", "surrogatepass").decode("utf-16", "replace").strip()
    )
