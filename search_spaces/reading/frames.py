"""A DataFrame in place of a table's file. It is saved as Parquet, so that a study can be resumed from it."""

import hashlib
import io
from pathlib import Path
from typing import Any

from search_spaces.errors import InputError
from search_spaces.folders import replacing

FILE_KEYS = ("path", "test", "val")
FRAMES = "tables"  # Their folder in the cache.
AS_A_TABLE = 'To have a DataFrame read as a table, give {"path": frame, "target": "its column to predict"}.'

_SUFFIX = ".frame.parquet"


def is_frame(value: Any) -> bool:
    """Whether it is a table of pandas, polars or pyarrow."""
    return hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")


def saved(frame: Any, folder: Path) -> str:
    """Save a frame under a hash of its content, and return the file's path."""
    import pyarrow as pa
    from pyarrow import parquet

    if hasattr(frame, "iloc"):
        named = [level for level in frame.index.names if level is not None and level not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        if frame.columns.has_duplicates:
            repeated = frame.columns[frame.columns.duplicated()][0]
            raise InputError(f"the DataFrame has several columns called {repeated!r}. Rename them.")
        frame = {str(name): pa.array(_plain(cells), from_pandas=True) for name, cells in frame.items()}
    parquet.write_table(pa.table(frame), content := io.BytesIO())
    path = folder / f"{hashlib.sha256(content.getbuffer()).hexdigest()[:24]}{_SUFFIX}"
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(path) as unfinished:
        unfinished.write_bytes(content.getbuffer())
    return str(path)


def _plain(cells: Any) -> Any:
    """A pandas column as numbers, times or text. Objects become text, since they may be of several kinds."""
    if cells.dtype == "category" or hasattr(cells, "sparse"):
        cells = type(cells)(cells.to_numpy())
    return cells.astype("string") if cells.dtype.kind == "O" else cells


def is_saved_frame(path: str) -> bool:
    return path.endswith(_SUFFIX)


def source_name(path: str) -> str:
    """What a message calls the data at this path."""
    return "the DataFrame" if is_saved_frame(path) else path
