"""A text file in any encoding, as UTF-8 in which equal names have equal bytes."""

import codecs
import unicodedata
from pathlib import Path

import numpy as np
import pyarrow as pa

from search_spaces.errors import InputError
from search_spaces.reading.yaml_text import marked_encoding

MAX_BYTES = 256 << 20

_PADDING = b"\x1a\0"  # What DOS and some databases put behind the last line.
_COMBINING_MARKS = 0xCC  # The first byte of these marks in UTF-8. Normalising changes no earlier character.
# Latin-1 stands in for the five bytes that the code page leaves out, so that no two names merge.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def read_as_utf8(path: Path, encoding: str | None) -> tuple[bytes, list[str]]:
    """A file's content as normalised UTF-8, and a note if its encoding had to be guessed."""
    raw = _read(path)
    if not encoding and marked_encoding(raw) == "utf-8-sig":
        unmarked = raw.removeprefix(codecs.BOM_UTF8)
        if _is_normal_utf8(unmarked):  # Decoding and encoding it again would take as long as parsing it.
            return unmarked.rstrip(_PADDING), []
    notes = []
    try:
        text = raw.decode(encoding or marked_encoding(raw))
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or marked_encoding(raw) != "utf-8-sig" or raw.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"data: cannot decode {path} ({error}). Save it as UTF-8, or set data.encoding."
            ) from None
        text = codecs.charmap_decode(raw, "strict", _WINDOWS_1252)[0]
        notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252. data.encoding sets another.")
    text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    return text.encode(errors="backslashreplace").rstrip(_PADDING), notes


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"data.path: cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"data: {path} is larger than a table may be (256 MiB). Save it as .npz arrays.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"data: {path} is a workbook or an archive, not text. Save it as CSV.")
    return raw


def _is_normal_utf8(raw: bytes) -> bool:
    if (largest := np.frombuffer(raw, np.uint8).max(initial=0)) < 0x80:
        return True
    ends = pa.py_buffer(np.array([0, len(raw)], np.int32))
    try:
        pa.StringArray.from_buffers(1, ends, pa.py_buffer(raw)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return bool(largest < _COMBINING_MARKS)
