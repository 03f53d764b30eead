"""Errors that the user can mend, and the words for them."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

KeyPath = tuple[str | int, ...]

_MOST_LISTED = 30


class InputError(ValueError):
    """Something is wrong with a study file, an argument, the data or the model that was given.

    The message names the cause and the remedy. The command line prints it and exits with status 2.
    """


class WorkError(RuntimeError):
    """The input was fine, but the work cannot go on, as when a disk is full or a stored model is damaged.

    The message names the cause and the remedy, and finished trials are safe. The command line prints it and
    exits with status 1.
    """


class KeyProblem(InputError):
    """A problem at `path`, counted from the part of the study that is being checked."""

    def __init__(self, path: KeyPath, problem: str) -> None:
        super().__init__(f"{dotted(path)}: {problem}" if path else problem)
        self.path = path
        self.problem = problem


def dotted(path: KeyPath) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).removeprefix(".")


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is none of `known`, and offer the nearest."""
    known = list(known)
    by_lower = {each.lower(): each for each in known}
    nearest = [by_lower[each] for each in get_close_matches(str(name).lower(), by_lower, n=1)]
    listed = ", ".join(known[:_MOST_LISTED]) + (", ..." if len(known) > _MOST_LISTED else ".")
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {listed}"
    return f"unknown {what} {name!r}. {remedy}"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def first_few(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def first_line(error: BaseException) -> str:
    """The first line of a library's error, ready to stand inside a sentence of ours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def first_sentence(error: BaseException) -> str:
    return first_line(error).partition(". ")[0]
