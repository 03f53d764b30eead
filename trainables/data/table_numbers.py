"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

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


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark of the first cell that can be read one way only. None if 1,234 is all there is to go by."""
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
