"""Which keys a study's author wrote, as opposed to those that took a default."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel

from search_spaces.errors import KeyPath

# The key that a section's one value stands for: `model: mlp` is short for `model: {name: mlp}`.
SHORT_FORMS: dict[KeyPath, str] = {
    ("model",): "name",
    ("data",): "name",
    ("finetune",): "epochs",
    ("latency",): "runtime",
}


@dataclass(frozen=True)
class WrittenKeys:
    """The paths of the keys that were written, in lower case. They play no part in comparing studies."""

    paths: frozenset[KeyPath] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, document: Any) -> "WrittenKeys":
        return cls(frozenset(_paths_in(document, ())))

    @classmethod
    def leading_to(cls, paths: Iterable[KeyPath]) -> "WrittenKeys":
        return cls(frozenset(_folded(path[: depth + 1]) for path in paths for depth in range(len(path))))

    def __contains__(self, path: KeyPath) -> bool:
        return _folded(path) in self.paths

    def __or__(self, other: "WrittenKeys") -> "WrittenKeys":
        return WrittenKeys(self.paths | other.paths)


def _folded(path: KeyPath) -> KeyPath:
    return tuple(str(key).casefold() for key in path)


def _paths_in(written: Any, path: KeyPath) -> Iterator[KeyPath]:
    if isinstance(written, BaseModel):
        written = written.model_dump()
    if isinstance(written, Mapping):
        for key, value in written.items():
            yield (below := (*path, str(key).casefold()))
            yield from _paths_in(value, below)
    elif written is not None and path in SHORT_FORMS:
        yield (*path, SHORT_FORMS[path])
