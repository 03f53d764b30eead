"""Letter case does not matter where a name has only one reading."""

from collections.abc import Iterable
from typing import Any


def spelt_as(written: Any, known: Iterable[Any]) -> Any:
    """The one name in `known` that differs from `written` in case at most, or else `written` itself."""
    if not isinstance(written, str):
        return written
    alike = {name for name in known if isinstance(name, str) and name.casefold() == written.casefold()}
    return alike.pop() if len(alike) == 1 else written


def keys_spelt_as(written: dict[Any, Any], known: Iterable[str]) -> dict[Any, Any]:
    """Respells the keys as in `known`. A key's second spelling stays, so that it is refused as unknown."""
    known, spelt = list(known), {}
    for key, value in written.items():
        name = spelt_as(key, known)
        spelt[key if name in written or name in spelt else name] = value
    return spelt
