"""Drawing a report's pictures on several cores. Matplotlib holds Python's lock, so it takes processes."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from trainables.runtime.cores import usable_cores

if TYPE_CHECKING:
    from analysis.plots.style import Picture

_MOST_HELPERS = 7
_PICTURES_A_PROCESS = 3  # At least.


def draw_all(pictures: Sequence[Picture]) -> None:
    """Forked helpers draw from the last picture, and this process from the first.

    It draws whatever they have not delivered when it gets there. So it never waits for one, which matters
    because the fork of a process with threads can hang.
    """
    processes = min(usable_cores(), len(pictures) // _PICTURES_A_PROCESS)
    helpers = min(processes - 1, _MOST_HELPERS) if sys.platform == "linux" else 0
    if helpers < 1:
        return
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="prunetune-")))
        numbered = list(enumerate(pictures))
        for helper in range(helpers):
            with suppress(OSError):  # As when memory is short.
                cleanup.callback(_end, _start_helper(numbered[::-1][helper::helpers], folder))
        for number, picture in numbered:
            if (file := folder / str(number)).exists():
                picture.take_drawn(*pickle.loads(file.read_bytes()))
            else:
                _ = picture.svg, picture.pdf


def _start_helper(numbered: list[tuple[int, Picture]], folder: Path) -> int:
    parent = os.getpid()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # About those threads.
        if child := os.fork():
            return child
    try:
        for number, picture in numbered:
            if os.getppid() != parent:  # It was killed, and this process holds a copy of its lock.
                break
            (partial := folder / f"{number}.partial").write_bytes(pickle.dumps((picture.svg, picture.pdf)))
            partial.rename(folder / str(number))
    finally:
        os._exit(0)


def _end(helper: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(helper, signal.SIGKILL)
        os.waitpid(helper, 0)
