"""A table's header and cells, from a file as people really save it."""

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from search_spaces.errors import InputError, unknown
from search_spaces.letter_case import spelt_as
from search_spaces.yaml_text import marked_encoding

MAX_BYTES = 256 << 20

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # Lines.


@dataclass(frozen=True)
class Table:
    """A table's cells as text, with the lines that they came from."""

    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # Where each row ends in the file.
    delimiter: str
    notes: list[str]

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]


def read_table(path: Path, target: str, encoding: str | None, has_texts: bool = False) -> Table:
    """The header is the first row that names `target`."""
    text, notes = decode(path, encoding)
    delimiter, header_line = _find_header(text, target, path)
    dialect = _dialect_of_texts(text, delimiter, header_line) if has_texts else {}
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, **dialect
    )
    header: list[str] = []
    rows, lines = [], []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if reader.line_num == header_line:
                header = cells
            elif header and any(cells):
                if any(cells[len(header) :]):
                    raise InputError(
                        f"data: {path}, line {reader.line_num}: {len(cells)} cells, but the header has "
                        f"{len(header)}. Put quotes around any cell that holds {delimiter!r}."
                    )
                rows.append(cells[: len(header)] + [""] * (len(header) - len(cells)))
                lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"data: {path}, line {reader.line_num}: {error}. Check the quotes above it."
        ) from None
    if not rows:
        raise InputError(f"data: {path} has no rows below its header. Check that it is the right file.")
    return Table(header, rows, lines, delimiter, notes)


def _dialect_of_texts(text: str, delimiter: str, header_line: int) -> dict[str, Any]:
    """Many files of texts have no quoting, and there a stray quote must not swallow the lines behind it."""
    lines = [line.rstrip("\n") for line in islice(io.StringIO(text, newline=None), header_line - 1, None)]
    lines = [line for line in lines if line.replace(delimiter, "").strip()]
    is_a_row_each = {line.count(delimiter) for line in lines} == {lines[0].count(delimiter)}
    between_cells = f"{re.escape(delimiter)}\n"
    cell = rf'(?: *"(?:[^"]|"")*+" *|[^"{between_cells}]*+)'
    well_quoted = re.compile(rf"{cell}(?:[{between_cells}]{cell})*+")
    # Texts hold commas, but no tabs. So only without tabs is a pair of quotes on two lines likely one cell.
    records = lines if delimiter == "\t" else ["\n".join(lines)]
    is_well_quoted = all(well_quoted.fullmatch(each) for each in records if '"' in each)
    if is_a_row_each and not is_well_quoted:
        return {"quoting": csv.QUOTE_NONE}
    return {"strict": not is_well_quoted}


def decode(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"data.path: cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"data: {path} is larger than a table may be (256 MiB). Save it as .npz arrays.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"data: {path} is a workbook or an archive, not text. Save it as CSV.")
    notes = []
    try:
        text = raw.decode(encoding or marked_encoding(raw))
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or marked_encoding(raw) != "utf-8-sig" or raw.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"data: cannot decode {path} ({error}). Save it as UTF-8, or set data.encoding."
            ) from None
        # Latin-1 stands in for the five bytes that the code page leaves out, so that no two names merge.
        page = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
        text = raw.decode("latin-1").translate(page)
        notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252. data.encoding sets another.")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a\0")), notes


def _find_header(text: str, target: str, path: Path) -> tuple[str, int]:
    top = list(islice(io.StringIO(text, newline=None), _HEADER_WITHIN))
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
