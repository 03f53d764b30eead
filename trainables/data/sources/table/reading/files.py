"""Opening a table's file: text, which may be compressed, Parquet, or a workbook."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from search_spaces.errors import InputError, first_line
from search_spaces.reading.frames import source_name
from search_spaces.reading.text import encoding_of
from search_spaces.sections.data import JSON_LINES, PARQUET, WORKBOOKS, DataSpec, suffix_of
from trainables.data.sources.table.reading.cells import UNNAMED, Table
from trainables.data.sources.table.reading.delimited import read_delimited
from trainables.data.sources.table.reading.json_lines import read_json_lines
from trainables.data.sources.table.reading.workbook import read_workbook

LIMITS = {"bytes": 256 << 20, "cells": 1 << 27}


def read_table(spec: DataSpec, key: str = "path") -> Table:
    """Read the cells of the file that the study's `key` names."""
    with _reading(spec, key, "CSV, Parquet or xlsx") as (path, source):
        if suffix_of(path) in PARQUET:
            return _read_parquet(path, source)
        if suffix_of(path) in WORKBOOKS:
            with zipfile.ZipFile(path) as archive:
                _require_within(sum(each.file_size for each in archive.infolist()), "bytes", source)
            return read_workbook(path, spec, LIMITS["cells"] // 16)
        content = _as_utf8(path, spec.encoding)
        if suffix_of(path) in JSON_LINES:
            return read_json_lines(content.decode(), source, spec)
        return read_delimited(content, source, spec, is_main=key == "path")


def read_text(spec: DataSpec, key: str) -> str:
    """Read the file that the study's `key` names as one text."""
    with _reading(spec, key, "plain text") as (path, _):
        return _as_utf8(path, spec.encoding).decode().rstrip("\x1a\0")


@contextmanager
def _reading(spec: DataSpec, key: str, formats: str) -> Iterator[tuple[Path, str]]:
    """Yield the file's path and what to call it, and turn any failure into one line."""
    path, source = Path(getattr(spec, key)), source_name(getattr(spec, key))
    if not path.exists():
        raise InputError(f"data.{key}: there is no file {path}. Check the path, or give the DataFrame again.")
    try:
        yield path, source
    except InputError:
        raise
    except UnicodeError:
        raise InputError(
            f"data: {source} is not {spec.encoding or 'UTF-8'} text. Save it as UTF-8, or name its encoding "
            "in data.encoding: Excel's is cp1252 in Western Europe and the Americas."
        ) from None
    except Exception as error:  # Each format's library has errors of its own for a damaged file.
        raise InputError(
            f"data.{key}: {source} cannot be read ({getattr(error, 'strerror', None) or first_line(error)}). "
            f"Check that it is whole, or save it as {formats}."
        ) from None


def _as_utf8(path: Path, named_encoding: str | None) -> bytes:
    with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
        _require_within(len(raw := file.read(LIMITS["bytes"] + 1)), "bytes", str(path))
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1\x15")):
        raise ValueError("it is an .xls workbook, or an archive or Parquet under another name")
    text = io.TextIOWrapper(io.BytesIO(raw), encoding := encoding_of(raw, named_encoding), newline="")
    while (is_utf8 := encoding.startswith("utf-8")) and text.read(1 << 16):
        pass  # UTF-8 is only checked, since a copy takes as long as parsing it.
    return raw.removeprefix("\ufeff".encode()) if is_utf8 else text.read().encode()


def _read_parquet(path: Path, source: str) -> Table:
    from pyarrow import dataset  # It is slow to import.

    stored = dataset.dataset(path, format="parquet", partitioning="hive")
    _require_within(stored.count_rows() * len(stored.schema), "cells", source)
    header = [name.replace("__index_level_", UNNAMED) for name in stored.schema.names]
    return Table(source, header, stored.to_table().columns, "row {} (counting from 0)".format)


def _only_member(path: Path, _: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        files = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(files) != 1:
            raise InputError(f"data: {path} holds {len(files)} files. Unpack it, and name the table.")
        return archive.open(files[0])


def _require_within(size: int, unit: str, source: str) -> None:
    if size > LIMITS[unit]:
        raise InputError(f"data: {source} is over a table's {LIMITS[unit]:,} {unit}. Give less, or arrays.")


_OPENERS: dict[str, Any] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": lambda path, _: pa.input_stream(path, "zstd"),
    ".zip": _only_member,
}
