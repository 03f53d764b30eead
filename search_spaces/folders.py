"""Local files: the cache's folder, writing a file whole or not at all, and locks."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def cache_folder() -> Path:
    """The folder for stages, downloads and decoded images: $PRUNETUNE_CACHE, or else the user's cache."""
    if chosen := os.environ.get("PRUNETUNE_CACHE"):
        return Path(chosen).expanduser().resolve()
    from platformdirs import user_cache_path

    return user_cache_path("prunetune").resolve()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` once the block succeeds."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked_if_possible(file: Path, timeout: float = -1) -> Iterator[bool]:
    """Lock a file, and yield whether that worked. Raises TimeoutError if another process keeps it too long.

    Some Lustre and NFS mounts have no flock. filelock's marker file would outlive a dead node there.
    """
    from filelock import FileLock

    lock = FileLock(file, timeout, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    try:
        yield lock.is_locked
    finally:
        lock.release()
