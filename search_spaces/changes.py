"""Which changes to a study leave its finished trials valid."""

from collections.abc import Iterator
from typing import Any

from search_spaces.architectures import HubSpec
from search_spaces.errors import InputError, KeyPath, dotted
from search_spaces.references import is_reference
from search_spaces.study import Study

# These say where and how a study runs, not what a trial computes.
_PLACEMENT: tuple[KeyPath, ...] = (
    ("resources",),
    ("storage",),
    ("tracking",),
    ("search", "trial_timeout"),
    ("search", "max_concurrent"),
    ("search", "autoscaling"),
)
# And these how much is run and kept.
_FREE: tuple[KeyPath, ...] = (
    ("trials",),
    ("keep_models",),
    ("diagnostics",),
    ("data", "root"),
    # Files may move. Their content is checked by its hash.
    ("data", "path"),
    ("data", "test"),
    ("data", "factory"),
    ("model", "factory"),
    ("model", "weights"),
    ("model", "revision"),
    ("data", "download"),
    ("search", "timeout"),
)


def differences(old: Study, new: Study) -> list[KeyPath]:
    """Other than in where it runs."""
    return [
        path
        for path in _differences(old.model_dump(), new.model_dump(), ())
        if not _under(path, _PLACEMENT) and (path[0], *path[2:3]) != ("methods", "resources")
    ]


def check_extension(old: Study, new: Study) -> None:
    """Refuse `new` unless it only adds to `old`."""
    for path in differences(old, new):
        if not _under(path, _FREE) and not _only_adds(path, old, new):
            raise InputError(
                f"{dotted(path)}: this change would invalidate the finished trials. A study can gain trials, "
                "seeds, budgets and methods; for anything else, start a new one with `prunetune run --out`."
            )
    if new.total_epochs != old.total_epochs:
        raise InputError(
            f"methods: a new one needs {new.total_epochs} epochs, and with `effort: equal` the finished "
            f"trials got {old.total_epochs}. Give it settings that need fewer, or start a new study with "
            "`prunetune run --out`."
        )


def _under(path: KeyPath, sections: tuple[KeyPath, ...]) -> bool:
    return any(path[: len(section)] == section for section in sections)


def _only_adds(path: KeyPath, old: Study, new: Study) -> bool:
    if path == ("seeds",):
        return old.seeds[0] == new.seeds[0] and set(old.seeds) <= set(new.seeds)
    if path == ("task",):  # Its file may move, like the model's.
        return is_reference(old.task) and is_reference(new.task)
    if path == ("model", "name"):  # So may a Hugging Face model's folder.
        return isinstance(old.model, HubSpec) and isinstance(new.model, HubSpec)
    if path == ("budgets",):
        return bool(old.budgets) and set(old.budgets) <= set(new.budgets)
    return path[0] == "methods" and path[1] not in old.methods


def _differences(old: Any, new: Any, path: KeyPath) -> Iterator[KeyPath]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), (*path, key))
    elif old != new:
        yield path
