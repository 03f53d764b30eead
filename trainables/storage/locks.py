"""Locks that end with their process, on the file systems that have them."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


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
