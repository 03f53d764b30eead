"""From any study to the study that sweeps its methods."""

from collections.abc import Sequence
from typing import Any

from search_spaces.errors import InputError, unknown
from search_spaces.methods.registry import BASELINES, PUBLISHED, SETTINGS
from search_spaces.reading.letter_case import spelt_as
from search_spaces.reading.study_file import StudySource, read_study
from search_spaces.reading.written_keys import WrittenKeys
from search_spaces.study import Study

_SUFFIX = "-sweep"
_LONGEST_NAME = 100


def read_sweep(source: StudySource, changes: Sequence[str], methods: Sequence[str], refit: bool) -> Study:
    """Reads a study, and returns its sweep. With no `methods`, that has all but the study's baselines."""
    study = read_study(source, changes)
    chosen: dict[str, Any] = {
        "methods": {label: _as_chosen(study, label) for label in _labels(study, methods)},
        "sweep": {"refit": True} if refit else {},
    }
    document = study.model_dump()
    if not study.is_sweep:
        chosen["name"] = study.name[: _LONGEST_NAME - len(_SUFFIX)] + _SUFFIX
        chosen["diagnostics"] = study.diagnostics and _was_chosen(study, "diagnostics")
        document["sweep"]["of"] = {
            "epochs": study.total_epochs,
            "smallest_budget": min(study.budgets, default=None),
        }
        document["search"]["timeout"] = None
    sweep = read_study(document | chosen | {"sweep": document["sweep"] | chosen["sweep"]})
    return sweep.with_written_keys(study.written_keys | WrittenKeys.of(chosen))


def joined(begun: Study, asked: Study) -> Study:
    """The sweep that was asked for, with all that the one in its folder has begun."""
    finest = {name: max(getattr(each.sweep, name) for each in (begun, asked)) for name in ("values", "refit")}
    return asked.model_copy(
        update={
            "methods": begun.methods | asked.methods,
            "seeds": [*dict.fromkeys(begun.seeds + asked.seeds)],
            "budgets": [*dict.fromkeys(begun.budgets + asked.budgets)],
            "sweep": begun.sweep.model_copy(update=finest),
        }
    )


def _labels(study: Study, wanted: Sequence[str]) -> list[str]:
    if not wanted:
        own = [
            label for label, entry in study.methods.items() if study.is_sweep or entry.method not in BASELINES
        ]
        return own or PUBLISHED
    known, labels = [*study.methods, *SETTINGS], list[str]()
    listed = (part for each in wanted for part in ([each] if each in known else each.split(",")))
    for name in (spelt_as(part.strip(), known) for part in listed):
        if name not in known:
            raise InputError(
                f"--method: {unknown('method', name, dict.fromkeys([*study.methods, *PUBLISHED]))}"
            )
        alike = [label for label, entry in study.methods.items() if entry.method == name]
        labels += [name] if name in study.methods else alike or [name]
        method = study.methods[name].method if name in study.methods else name
        if method in SETTINGS and not SETTINGS[method].own_settings:
            raise InputError(
                f"--method: {name} has no setting of its own to vary. Choose from {', '.join(PUBLISHED)}."
            )
    return labels


def _as_chosen(study: Study, label: str) -> dict[str, Any]:
    """The label's entry without the settings that only took a default. A sweep has other defaults."""
    if (entry := study.methods.get(label)) is None:
        return {"method": label}
    usual = SETTINGS[entry.method].usual_space(study.context) if entry.space and not study.is_sweep else {}
    return {
        name: written
        for name, written in entry.as_written().items()
        if name not in usual or entry.space[name] != usual[name] or _was_chosen(study, "methods", label, name)
    }


def _was_chosen(study: Study, *path: str) -> bool:
    """Whether the study's author wrote this key. A stored study.yaml, known by its `format`, has all."""
    return path in study.written_keys and ("format",) not in study.written_keys
