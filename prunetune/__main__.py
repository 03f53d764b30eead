"""The command's start. It takes care of Ctrl-C before it imports anything slow."""

import os
import signal
import sys
from collections.abc import Callable
from threading import Timer
from typing import Any

_INTERRUPTED = 130
_AGAIN_SECONDS = 0.05


def main() -> None:
    _on_a_stop_signal(lambda *_: os._exit(_INTERRUPTED))  # Nothing has begun that would need tidying up.
    from prunetune.cli import commands

    was_interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal was_interrupted
        was_interrupted = True
        raise KeyboardInterrupt

    try:
        _on_a_stop_signal(interrupt)
        sys.unraisablehook = _without_lost_interrupts
        commands.main()
    except BaseException:
        # A library that is interrupted while it is imported may raise an error of its own instead.
        if was_interrupted:
            sys.exit(_INTERRUPTED)
        raise
    finally:
        _on_a_stop_signal(lambda *_: os._exit(_INTERRUPTED))  # The libraries' exit handlers may take a while.


def _on_a_stop_signal(handler: Callable[..., None]) -> None:
    """Handle Ctrl-C and SIGTERM alike, unless one is ignored, as a shell has it for a background job."""
    for each in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(each) != signal.SIG_IGN:
            signal.signal(each, handler)


def _without_lost_interrupts(unraisable: Any) -> None:
    """Repeat an interrupt that Python has dropped in a finaliser, of which an import runs many."""
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        Timer(_AGAIN_SECONDS, os.kill, (os.getpid(), signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(unraisable)


if __name__ == "__main__":
    main()
