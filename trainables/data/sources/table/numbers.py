"""Numbers as spreadsheets write them: with either decimal mark, a mark between thousands, or a unit."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import compute

from search_spaces.errors import InputError
from trainables.data.sources.table.reading.cells import NO_NUMBER, Table, holds
from trainables.runtime.threads import in_threads

FEW_VALUES = 12  # Text with no more different values is a set of categories, even if it looks like numbers.

_SAMPLE = 1000
_OTHER = {".": ",", ",": "."}
_RESPELT = {
    "(?i)^true$": "1",
    "(?i)^false$": "0",
    "\u2212": "-",
    r"^\((.+)\)$": r"-\1",
    r"^(\d.*)-$": r"-\1",
    "[\xa0\u202f’']": " ",
}
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|AUD|BRL|CAD|CHF|CNY|DKK|EUR|GBP|INR|JPY|NOK|PLN|SEK|USD|Rs\.?|kr\.?"
_WITH_A_UNIT = (
    rf"^[-+(]?(?P<before>{_CURRENCY}|)[-+(\d\s\pZ.,]*\d\)?\pZ*(?P<after>[\pL\p{{Sc}}%°][\pL/²³. ]{{0,12}}|)$"
)
_ACCOUNTANTS_ZERO = r"^(\p{Sc}\pZ*-|-\pZ*\p{Sc})$"


@dataclass(frozen=True)
class Numbers:
    """A column that holds mostly numbers."""

    values: np.ndarray  # In float64, with NaN where a cell is empty or stray.
    is_stray: np.ndarray  # For each cell, whether it holds something that is no number.
    decimal: str | None  # The decimal mark, unless no cell needs one.
    unit: str
    has_thousands: bool  # Whether the other mark stands between thousands.

    @property
    def in_words(self) -> str:
        marks = ", with a decimal comma" * (self.decimal == ",")
        if self.has_thousands:
            marks = f", with a {'point' if self.decimal == ',' else 'comma'} between thousands"
        return "numbers" + f" in {self.unit}" * bool(self.unit) + marks


def read_numbers(
    table: Table,
    names: Sequence[str],
    decimal: str | None,
    like: Mapping[str, Numbers],
    surely: Sequence[str] = (),
) -> dict[str, Numbers]:
    """Read the columns that hold mostly numbers, do so in the study's main file, `like`, or `surely` do."""
    found = in_threads(lambda name: _bare(table.columns[name], name in like or name in surely), names)
    numeric = {name: each for name, each in zip(names, found, strict=True) if each}
    marks = {name: decimal or mark for name, (_, _, mark) in numeric.items()}
    if table.shows_points:
        marks |= {name: "." for name in marks if pa.types.is_floating(table.columns[name].type)}
    if doubtful := [name for name, mark in marks.items() if mark == "?"]:
        shown = {*marks.values()} & {*_OTHER} or {each.decimal for each in like.values()} & {*_OTHER}
        marks |= dict.fromkeys(doubtful, shown.pop() if len(shown) == 1 else _likely_mark(table, doubtful))

    def read(name: str) -> Numbers:
        cells, unit, _ = numeric[name]
        values = _as_floats(cells, marks[name] or ".").to_numpy(zero_copy_only=False)
        is_number = np.abs(values) <= np.finfo(np.float32).max
        is_filled = ~cells.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        values = values if is_number.all() else np.where(is_number, values, np.nan)
        has_thousands = bool((mark := marks[name]) and holds(cells, _OTHER[mark]))
        return Numbers(values, is_filled & ~is_number, mark, unit, has_thousands)

    return dict(zip(numeric, in_threads(read, numeric), strict=True))


def _bare(cells: pa.Array, is_numeric: bool) -> tuple[pa.Array, str, str | None] | None:
    """A column of numbers without its unit, that unit, and its decimal mark or "?". None for text."""
    if not pa.types.is_string(cells.type):
        return cells, "", None
    if (is_empty := compute.is_in(cells, pa.array(NO_NUMBER))).true_count:
        cells = compute.if_else(is_empty, None, cells)
    filled = cells.drop_null()
    sample = filled.take(np.linspace(0, len(filled) - 1, min(len(filled), _SAMPLE)).astype(int))
    parts = compute.extract_regex(sample, _WITH_A_UNIT).drop_null().to_pylist()
    units = [unit for each in parts if (unit := each["before"] + each["after"])]
    is_measured = len({*units}) == 1 and 2 * len(units) > len(sample)
    if unit := units[0] if is_measured and (is_numeric or len(sample.unique()) > FEW_VALUES) else "":
        cells = compute.replace_substring_regex(cells, _ACCOUNTANTS_ZERO, "0")
        cells, sample = (
            compute.utf8_trim_whitespace(compute.replace_substring(each, unit, ""))
            for each in (cells, sample)
        )
    if not is_numeric and 2 * min(_as_floats(sample, mark).null_count for mark in _OTHER) > len(sample):
        return None
    for part in (sample, cells) if holds(cells, ".") or holds(cells, ",") else ():
        point, comma = (_as_floats(part, mark) for mark in ".,")
        if point.null_count != comma.null_count:
            return cells, unit, "." if point.null_count < comma.null_count else ","
        if part is cells and not point.equals(comma):
            return cells, unit, "?"
    return cells, unit, None


def _likely_mark(table: Table, names: Sequence[str]) -> str:
    """The decimal mark of columns in which every mark is followed by three digits, as in 1,011."""

    def matches(name: str, pattern: str) -> pa.BooleanArray:
        return compute.match_substring_regex(table.columns[name], pattern)

    used = {mark for mark in _OTHER for name in names if matches(name, rf"\d[{mark}]\d{{3}}").true_count}
    if used == {"."} and table.points_are_decimal:
        return "."
    # Whoever writes 937 with no decimals does not give every other number exactly three.
    # A lone 12 among numbers such as 16.421 shows too little, since three decimals are common.
    plain = r"^\D*[1-9]\d\d\D*$" if used == {"."} else r"^\D*[1-9]\d\d?\D*$"
    if len(used) == 1 and any(matches(name, plain).true_count for name in names):
        return _OTHER[used.pop()]
    row = compute.index(matches(names[0], r"\d[.,]\d{3}"), True).as_py()
    raise InputError(
        f"data: {table.source}, {table.cell(names[0], row)} has a mark that may be decimal or stand between "
        'thousands, and no other cell shows which. Set data.decimal to "." or ",".'
    )


def _as_floats(cells: pa.Array, decimal: str) -> pa.DoubleArray:
    """Each cell's number, or null if it is none."""
    if not pa.types.is_string(cells.type):
        return cells.cast(pa.float64(), safe=False)
    thousands = _OTHER[decimal]
    with suppress(pa.ArrowInvalid):  # Most columns hold plain numbers only, which are quick to read.
        if not holds(cells, thousands):
            plain = cells if decimal == "." else compute.replace_substring(cells, ",", ".")
            plain[:_SAMPLE].cast(pa.float64())  # A cast goes on after its first failure, which is slow.
            return plain.cast(pa.float64())
    encoded = cells.dictionary_encode()
    text = encoded.dictionary
    for pattern, replacement in _RESPELT.items():
        text = compute.replace_substring_regex(text, pattern, replacement)
    whole = rf"[1-9]\d{{0,2}}([{thousands} ]\d{{3}})+|\d+" + r"|[1-9]\d?(,\d\d)+,\d{3}" * (decimal == ".")
    number = rf"^[-+]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"
    text = compute.if_else(compute.match_substring_regex(text, number), text, None)
    text = compute.replace_substring_regex(text, f"[ +{thousands}]", "")
    return compute.replace_substring(text, ",", ".").cast(pa.float64()).take(encoded.indices)
