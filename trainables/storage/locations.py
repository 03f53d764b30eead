"""A file or folder that every node can reach: on a disk, or behind a URI such as s3://bucket/prefix."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from search_spaces.credentials import without_credentials
from search_spaces.errors import WorkError
from trainables.storage.folders import replacing

_CONNECT_SECONDS = 3
_ATTEMPTS = 3
_CHUNK = 8 << 20


class StorageError(WorkError):
    """No fault of the trial that met it: the study stops, and the trial stays open."""


@dataclass(frozen=True)
class Stored:
    """A file's length in bytes, and when it was written."""

    size: int
    modified: float


@dataclass(frozen=True, repr=False)
class Location:
    """A write is whole or absent. What is missing raises FileNotFoundError, any other fault StorageError."""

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

    def read(self) -> bytes:
        with self._opened() as file:
            return file.read()

    def write(self, content: bytes) -> None:
        with self._created() as file:
            file.write(content)

    def copy_to(self, target: "Location") -> None:
        with self._opened() as source, target._created() as copy:
            shutil.copyfileobj(source, copy, _CHUNK)

    def files(self) -> dict[str, Stored]:
        """All that lie below, by relative path."""
        found = {}
        with suppress(FileNotFoundError, NotADirectoryError), self._doing("read"):
            if self.local:
                for path in self.local.rglob("*"):
                    with suppress(FileNotFoundError):  # Another process has just renamed it.
                        if path.is_file():
                            status = path.stat()
                            found[path.relative_to(self.local).as_posix()] = Stored(
                                status.st_size, status.st_mtime
                            )
                return found
            from pyarrow.fs import FileSelector

            system, folder = self._remote()
            for each in system.get_file_info(FileSelector(folder, recursive=True)):
                if each.is_file:
                    found[each.path.removeprefix(f"{folder}/")] = Stored(each.size, each.mtime.timestamp())
        return found

    def remove(self) -> None:
        """The file, if there is one."""
        with suppress(FileNotFoundError), self._doing("delete"):
            if self.local:
                self.local.unlink()
            else:
                system, path = self._remote()
                system.delete_file(path)

    def clear(self) -> None:
        """The folder, if there is one, with all in it."""
        with suppress(FileNotFoundError), self._doing("delete"):
            if self.local:
                shutil.rmtree(self.local)
            else:
                system, path = self._remote()
                system.delete_dir(path)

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
                with replacing(self.local) as partial, partial.open("wb") as file:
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
            reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
            raise StorageError(f"cannot {verb} {self}: {without_credentials(reason).rstrip('.')}.") from None

    def _remote(self) -> tuple[Any, str]:
        system, base = _connect(str(self.root))
        return system, str(PurePosixPath(base, *self.parts))


@lru_cache(maxsize=4)
def _connect(uri: str) -> tuple[Any, str]:
    from pyarrow import fs

    if not uri.startswith("s3://"):
        return fs.FileSystem.from_uri(uri)
    # Not by from_uri, which has no timeouts, and takes a slash in a key for the start of the path.
    address, _, query = uri.removeprefix("s3://").partition("?")
    login, _, path = address.rpartition("@")
    options: dict[str, Any] = dict(parse_qsl(query))
    if unknown := options.keys() - {"endpoint_override", "scheme", "region", "session_token"}:
        raise ValueError(
            f"its options are endpoint_override, scheme, region and session_token, not {min(unknown)}"
        )
    if login:
        options["access_key"], _, options["secret_key"] = map(unquote, login.partition(":"))
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        options.setdefault("endpoint_override", endpoint)
    if "endpoint_override" in options:
        options.setdefault("region", os.environ.get("AWS_REGION", "us-east-1"))
    elif "region" not in options:
        options["region"] = fs.resolve_s3_region(path.partition("/")[0])
    retries = fs.AwsStandardS3RetryStrategy(_ATTEMPTS)
    return fs.S3FileSystem(connect_timeout=_CONNECT_SECONDS, retry_strategy=retries, **options), unquote(path)
