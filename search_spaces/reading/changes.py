"""How a study may differ from the one that has begun in its folder."""

from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from search_spaces.errors import InputError, KeyPath, dotted
from search_spaces.reading.references import is_reference
from search_spaces.reading.written_keys import WrittenKeys
from search_spaces.sections.model import HubSpec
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
# These may change too. They say how much is run and kept, or where a file lies.
_FREE: tuple[KeyPath, ...] = (
    ("trials",),
    ("keep_models",),
    ("diagnostics",),
    ("data", "root"),
    # Files may move. Their content is checked by its hash.
    ("data", "path"),
    ("data", "test"),
    ("data", "val"),
    ("data", "factory"),
    ("model", "factory"),
    ("model", "weights"),
    ("model", "revision"),
    ("data", "download"),
    # The same hash shows whether these change what is read.
    ("data", "encoding"),
    ("data", "decimal"),
    ("data", "keep"),
    ("data", "image_size"),
    ("data", "allow_overlap"),
    ("search", "timeout"),
)
# These say what the study is about, so one that is left out is never taken from another study.
_SUBJECTS: tuple[KeyPath, ...] = (
    ("model", "name"),
    ("model", "factory"),
    ("data", "name"),
    ("data", "path"),
    ("data", "factory"),
)


def as_begun(study: Study, begun: Study, has_run: bool = True) -> Study:
    """`study`, with the values of `begun` for the keys that it omits: the defaults may have changed since.

    A study that never ran may have been refused for where it was to run, so those keys are not taken over.
    """
    written = study.written_keys
    if not has_run:
        written |= WrittenKeys.leading_to(filter(_is_placement, all_differences(study, begun)))
    try:
        return Study.model_validate(_inherited(study.model_dump(), begun.model_dump(), written))
    except ValidationError:  # The two are too different to be combined.
        return study


def differences(old: Study, new: Study) -> list[KeyPath]:
    """The paths of the keys that differ, except those that say where the study runs."""
    return [path for path in all_differences(old, new) if not _is_placement(path)]


def all_differences(old: Study, new: Study) -> list[KeyPath]:
    return list(_differences(old.model_dump(), new.model_dump(), ()))


def check_extension(old: Study, new: Study) -> None:
    """Refuse `new` unless it only adds to `old`."""
    gains, command = "A study can gain trials, seeds, budgets and methods", "`prunetune run --out`"
    if old.is_sweep:
        gains = "A sweep can gain seeds, budgets, methods, the refit and more sweep.values"
        command = "`prunetune sweep --out`"
    for path in differences(old, new):
        if not _under(path, _FREE) and not _only_adds(path, old, new):
            raise InputError(
                f"{dotted(path)}: this change would invalidate the finished trials. {gains}; for anything "
                f"else, start a new one with {command}."
            )
    if new.total_epochs != old.total_epochs:
        raise InputError(
            f"methods: a new one needs {new.total_epochs} epochs, and with `effort: equal` the finished "
            f"trials got {old.total_epochs}. Give it settings that need fewer, or add it to the study file "
            f"and start a new study with {command}."
        )


def _inherited(
    own: dict[str, Any], stored: dict[str, Any], written: WrittenKeys, section: KeyPath = ()
) -> dict[str, Any]:
    merged = dict(own)
    for key, value in stored.items():
        path = (*section, key)
        if path in _SUBJECTS or path[::2] == ("methods", "method"):
            continue
        if path not in written and section != ("methods",):  # A list of methods names all of them.
            merged[key] = value
        elif _is_section(path) and isinstance(own.get(key), dict) and isinstance(value, dict):
            merged[key] = _inherited(own[key], value, written, path)
    return merged


def _is_placement(path: KeyPath) -> bool:
    return _under(path, _PLACEMENT) or (path[0], *path[2:3]) == ("methods", "resources")


def _is_section(path: KeyPath) -> bool:
    """True for a mapping of keys, false for a value that only looks like one, such as a range or `args`."""
    return len(path) == 1 or (path[0] == "methods" and path[2:] in ((), ("resources",)))


def _under(path: KeyPath, sections: tuple[KeyPath, ...]) -> bool:
    return any(path[: len(section)] == section for section in sections)


def _only_adds(path: KeyPath, old: Study, new: Study) -> bool:
    if path == ("seeds",):
        return old.seeds[0] == new.seeds[0] and set(old.seeds) <= set(new.seeds)
    if path == ("task",):  # The task's file may move, like the model's.
        return is_reference(old.task) and is_reference(new.task)
    if path == ("model", "name"):  # A Hugging Face model's folder may move.
        return isinstance(old.model, HubSpec) and isinstance(new.model, HubSpec)
    if path == ("control",):
        return new.control
    if path in (("sweep", "values"), ("sweep", "refit")):
        return not old.is_sweep or getattr(new.sweep, path[1]) > getattr(old.sweep, path[1])
    if path == ("budgets",):
        return bool(old.budgets) and set(old.budgets) <= set(new.budgets)
    return path[0] == "methods" and path[1] not in old.methods


def _differences(old: Any, new: Any, path: KeyPath) -> Iterator[KeyPath]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), (*path, key))
    elif old != new:
        yield path
