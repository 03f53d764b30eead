"""A JSON Lines file as a table: one object on each line, with a key for each column."""

import json
import re
from typing import Any

import pyarrow as pa

from search_spaces.errors import InputError
from search_spaces.reading.letter_case import spelt_as
from search_spaces.sections.data import DataSpec
from trainables.data.sources.table.reading.cells import Table, tidy


def read_json_lines(text: str, source: str, spec: DataSpec) -> Table:
    """Read JSON Lines as a table. Only the columns that `spec` names must have one value in each cell."""
    # Not `splitlines`, which also splits at characters that a JSON string may hold.
    numbered = enumerate(re.split(r"\r\n?|\n", text.rstrip("\x1a\0")), start=1)
    objects = {
        f"line {number}": _parsed(line.lstrip("\ufeff"), f"data: {source}, line {number}")
        for number, line in numbered
        if line.strip()
    }
    if not objects:
        raise InputError(f"data: {source} has no rows. Check that it is the right file.")
    header = [*dict.fromkeys(key for each in objects.values() for key in each)]
    for key in (spelt_as(name, header) for name in [*spec.targets, *spec.texts]):
        if line := next((n for n, each in objects.items() if isinstance(each.get(key), dict | list)), None):
            raise InputError(f"data: {source}, {line}, column {key!r}: it holds several values. Give one.")
    columns = [pa.array([_cell(each.get(key)) for each in objects.values()], pa.string()) for key in header]
    return Table(source, header, columns, [*objects].__getitem__)


def _parsed(line: str, place: str) -> dict[str, Any]:
    def by_key(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {tidy(key): value for key, value in pairs}
        if len(found) < len(pairs):
            raise ValueError("a key is repeated")
        return found

    try:
        found = json.loads(line, object_pairs_hook=by_key, strict=False)
    except (ValueError, RecursionError) as error:
        problem = "it is nested too deeply" if type(error) is RecursionError else getattr(error, "msg", error)
        raise InputError(f"{place}: {problem}. Write one whole JSON object on each line.") from None
    if not isinstance(found, dict):
        raise InputError(f"{place}: it holds no object. Write one on each line, with no list around.")
    return found


def _cell(value: Any) -> str:
    cell = "" if value is None else value if isinstance(value, str) else json.dumps(value)
    # A text that was cut in the middle of an emoji ends in half a pair, which no tokenizer takes.
    return cell.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
