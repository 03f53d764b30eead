"""A file or folder that every node can reach: on a disk, or behind a URI such as s3://bucket/prefix."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from search_spaces.folders import replacing
from search_spaces.reading.credentials import without_credentials
from trainables.storage.buckets import Outage, StorageError, connect, may_pass, through_outages

_CHUNK = 64 << 20


@dataclass(frozen=True)
class FileStatus:
    """A file's length in bytes, and when it was written."""

    size: int
    modified: float


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder, on a disk or in a bucket.

    A write is whole or absent. What is missing raises FileNotFoundError, and any other fault StorageError.
    """

    root: str | Path
    parts: tuple[str, ...] = ()

    def __truediv__(self, name: str) -> "Location":
        return Location(self.root, (*self.parts, name))

    def __repr__(self) -> str:
        return "/".join([without_credentials(str(self.root)).partition("?")[0].rstrip("/"), *self.parts])

    @property
    def local(self) -> Path | None:
        root = str(self.root)
        if root.startswith("file://"):
            return Path(unquote(urlsplit(root).path), *self.parts)
        return None if "://" in root else Path(root, *self.parts)

    @through_outages
    def read(self) -> bytes:
        with self._opened() as file:
            return file.read()

    @through_outages
    def write(self, content: bytes) -> None:
        with self._created() as file:
            file.write(content)

    @through_outages
    def copy_to(self, target: "Location") -> None:
        with self._opened() as source, target._created() as copy:
            while chunk := self._next_chunk(source):
                copy.write(chunk)
                copy.flush()  # pyarrow uploads in the background, and would hold all that it has yet to send.

    @through_outages
    def files(self) -> dict[str, FileStatus]:
        """All the files below this folder, at any depth, by their relative paths."""
        found = {}
        with suppress(FileNotFoundError, NotADirectoryError), self._doing("read"):
            if self.local:
                for path in self.local.rglob("*"):
                    with suppress(FileNotFoundError):  # Another process has just renamed it.
                        if path.is_file():
                            status = path.stat()
                            name = path.relative_to(self.local).as_posix()
                            found[name] = FileStatus(status.st_size, status.st_mtime)
                return found
            from pyarrow.fs import FileSelector

            system, folder = self._remote()
            for each in system.get_file_info(FileSelector(folder, allow_not_found=True, recursive=True)):
                if each.is_file:
                    name = each.path.removeprefix(f"{folder}/")
                    found[name] = FileStatus(each.size, each.mtime.timestamp())
        return found

    @through_outages
    def remove(self) -> None:
        """Delete the file, if there is one."""
        with suppress(FileNotFoundError), self._doing("delete"):
            if self.local:
                self.local.unlink()
            else:
                system, path = self._remote()
                system.delete_file(path)

    @through_outages
    def clear(self) -> None:
        """Delete the folder, if there is one, with all that is in it."""
        with suppress(FileNotFoundError), self._doing("delete"):
            if self.local:
                shutil.rmtree(self.local)
            elif self.files():  # Google's error for a missing folder is like that for an outage.
                system, path = self._remote()
                system.delete_dir(path)

    def _next_chunk(self, source: Any) -> bytes:
        with self._doing("read"):  # Otherwise a failure to read would count as the target's.
            return source.read(_CHUNK)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with self._doing("read"):
            if self.local:
                file = self.local.open("rb")
            else:
                system, path = self._remote()
                file = system.open_input_stream(path, compression=None)
            with file:
                yield file

    @contextmanager
    def _created(self) -> Iterator[Any]:
        with self._doing("write"):
            if self.local:
                self.local.parent.mkdir(parents=True, exist_ok=True)
                with replacing(self.local) as unfinished, unfinished.open("wb") as file:
                    yield file
            else:
                system, path = self._remote()
                with system.open_output_stream(path, compression=None) as file:  # It appears on closing.
                    yield file

    @contextmanager
    def _doing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            if isinstance(error, FileNotFoundError) and verb != "write":
                raise
            number = error.errno if self.local and isinstance(error, OSError) else None
            reason = os.strerror(number) if number else str(error)
            kind = Outage if not self.local and may_pass(error) else StorageError
            raise kind(f"cannot {verb} {self}: {without_credentials(reason).rstrip('.')}.") from None

    def _remote(self) -> tuple[Any, str]:
        system, base = connect(str(self.root))
        return system, str(PurePosixPath(base, *self.parts))
