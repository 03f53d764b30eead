"""Telling whoever watches how far the long loops have got. In a study nobody does."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Watcher = Callable[[str, int, int], None]  # It gets what is being done, the steps taken, and their total.

_WATCHER: ContextVar[Watcher] = ContextVar("watcher", default=lambda *_: None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def tracked(steps: Iterable[T], what: str, total: int = 0) -> Iterator[T]:
    """Yield the steps, and report each. `total` is for steps that have no length."""
    watcher, total = _WATCHER.get(), len(steps) if isinstance(steps, Sized) else total
    for done, step in enumerate(steps):
        watcher(what, done, total)
        yield step
