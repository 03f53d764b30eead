"""Waiting for an upload of any length. MLflow reports no progress, so the server is asked instead."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from pathlib import Path

from mlflow.environment_variables import MLFLOW_HTTP_REQUEST_TIMEOUT

from orchestrator.environment import environment

_SLOWEST_BYTES_A_SECOND = 50_000


def signs_of_life(upload: Callable[[], object], size: int, ping: Callable[[], object]) -> Iterator[None]:
    """Carry out `upload`, of `size` bytes, and yield whenever MLflow answers a `ping` meanwhile."""
    usual = MLFLOW_HTTP_REQUEST_TIMEOUT.get()
    # A proxy or a server may take the whole file at once, and answer only when it has passed it on.
    timeout = usual + size // _SLOWEST_BYTES_A_SECOND
    # For the stores with clients of their own, such as S3, which retry for minutes.
    seconds = timeout + 2 * usual
    deadline = time.monotonic() + seconds
    with environment(**{MLFLOW_HTTP_REQUEST_TIMEOUT.name: str(timeout)}):
        done = _in_background(upload)
        while wait([done], usual / 10).not_done:
            if time.monotonic() > deadline:
                raise TimeoutError(f"the upload has not ended after {seconds} s")
            # In the background too, or an unanswered ping would hide the upload's end.
            pinged = _in_background(ping)
            wait([done, pinged], deadline - time.monotonic(), "FIRST_COMPLETED")
            if pinged.done() and not pinged.exception():
                yield
    done.result()


def bytes_in(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files if file.is_file())


def _in_background(action: Callable[[], object]) -> Future[object]:
    """Not by an executor, whose threads keep a process from ending."""
    future: Future[object] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
