"""Work on a few threads, for libraries that let go of Python's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import pyarrow as pa

Result = TypeVar("Result")


def in_threads(work: Callable[[Any], Result], parts: Iterable[Any]) -> list[Result]:
    """Do the work for each part, on as many threads as pyarrow uses. The first part's error wins."""
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return [*pool.map(work, parts)]
