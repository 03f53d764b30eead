"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
from pyarrow import compute

LARGEST = float(np.finfo(np.float32).max)

_SPACES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": " ", "'": " "})
_TRUTHS = {"true": 1.0, "false": 0.0}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} ]\d{{3}})+|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(cell: str, decimal: str) -> float | None:
    cell = cell.translate(_SPACES)
    if not _NUMBER[decimal].fullmatch(cell):
        return _TRUTHS.get(cell.lower())
    return float(cell.replace(" ", "").replace("," if decimal == "." else ".", "").replace(",", "."))


def plain_numbers(cells: pa.StringArray, decimal: str) -> np.ndarray:
    """Read the plain numbers at once, as float32 and as `parse_number` would. Cells left to it are NaN."""
    # Digits, signs and marks sort between these two. Words, and the spellings of an empty cell, do not.
    is_likely = compute.and_(compute.greater_equal(cells, "+"), compute.less(cells, ":"))
    if is_likely.false_count:
        cells = compute.if_else(is_likely, cells, None)
    values = _as_floats(cells, decimal).to_numpy(zero_copy_only=False)
    return np.where(np.abs(values) <= LARGEST, values, np.nan).astype(np.float32)


def _as_floats(cells: pa.StringArray, decimal: str) -> pa.DoubleArray:
    thousands = "," if decimal == "." else "."
    with suppress(pa.ArrowInvalid):
        if decimal == ".":
            return cells.cast(pa.float64())
        if not holds(cells, thousands):
            return compute.replace_substring(cells, ",", ".").cast(pa.float64())
    cells = compute.if_else(
        compute.match_substring_regex(cells, f"^{_NUMBER[decimal].pattern}$"), cells, None
    )
    for mark, replacement in ((" ", ""), ("+", ""), (thousands, ""), (",", ".")):
        cells = compute.replace_substring(cells, mark, replacement) if holds(cells, mark) else cells
    return cells.cast(pa.float64())


def bytes_in(cells: pa.StringArray) -> np.ndarray:
    """All the cells' UTF-8, end to end. Searching that is many times quicker than searching each cell."""
    return np.frombuffer(cells.buffers()[2] or b"", np.uint8)


def holds(cells: pa.StringArray, character: str) -> bool:
    return bool((bytes_in(cells) == ord(character)).any())


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark of the first cell that reads one way only. None if all are like 1,234."""
    doubtful = ""
    for cell in cells:
        if "," in cell or "." in cell:
            fitting = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(fitting) == 1:
                return fitting[0]
            if fitting:
                doubtful += "," if "," in cell else "."
    # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
    if delimiter == ";":
        return "," if "," in doubtful else None if doubtful else "."
    return None if "," in doubtful else "."
