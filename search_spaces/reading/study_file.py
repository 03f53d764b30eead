"""From a file, a preset or a dict, with `--set` changes, to a checked study, and back to text.

YAML is imported only where text is read or written, so that a dict can be checked without PyYAML.
"""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from search_spaces.errors import InputError, KeyPath, KeyProblem, unknown
from search_spaces.methods.registry import SETTINGS
from search_spaces.migrations import upgraded_study
from search_spaces.reading.credentials import without_credentials
from search_spaces.reading.letter_case import keys_spelt_as, spelt_as
from search_spaces.reading.references import anchor_paths
from search_spaces.reading.written_keys import SHORT_FORMS, WrittenKeys
from search_spaces.sections.base import first_problem
from search_spaces.study import Study

StudySource = Study | Mapping[str, Any] | str | os.PathLike[str]

PRESETS = {path.stem: path for path in sorted((Path(__file__).parents[1] / "presets").glob("*.yaml"))}
# For each paper, the studies that reproduce it.
REPRODUCTIONS = {
    folder.name: sorted(folder.glob("*.yaml"))
    for folder in sorted((Path(__file__).parents[1] / "presets" / "reproductions").iterdir())
}


def read_study(source: StudySource, changes: Sequence[str] = ()) -> Study:
    """Reads and checks a study. `changes` are KEY=VALUE, with dots in a nested key and the value in YAML."""
    lines: dict[KeyPath, int] = {}
    name, home = "the study", Path.cwd()
    if isinstance(source, Study):
        document = source.model_dump()
    elif isinstance(source, Mapping):
        document = copy.deepcopy(dict(source))
    else:
        name, path = os.fspath(source), _find(source)
        document, lines = _read_file(path, name)
        document = keys_spelt_as(document, ["name"])
        document.setdefault("name", path.stem)
        home = path.parent

    document = upgraded_study(keys_spelt_as(document, Study.model_fields))
    anchor_paths(document, home)
    changed = {_apply(document, change): change for change in changes}
    anchor_paths(document, Path.cwd())
    try:
        study = Study.model_validate(document)
    except ValidationError as error:
        problem = first_problem(error)
        raise InputError(without_credentials(f"{_place(problem, name, lines, changed)}: {problem}")) from None
    if isinstance(source, Study):  # Its dump has every key, whether its author wrote it or not.
        only_changes: dict[str, Any] = {}
        for change in changes:
            _apply(only_changes, change)
        return study.with_written_keys(source.written_keys | WrittenKeys.of(only_changes))
    return study


def study_text(study: Study) -> str:
    from search_spaces.reading import yaml_text

    return yaml_text.dump(study.as_stored())


def published_text(study: Study) -> str:
    from search_spaces.reading import yaml_text

    return yaml_text.dump(study.as_published())


def _find(source: str | os.PathLike[str]) -> Path:
    path, name = Path(source).expanduser(), os.fspath(source)
    if (preset := spelt_as(name, PRESETS)) in PRESETS and not path.is_file():
        return PRESETS[preset]
    if path.is_dir():
        raise InputError(f"{name} is a folder. Name a study file, or go on with `prunetune resume {name}`.")
    if not path.suffix and len(path.parts) == 1 and not path.exists():
        raise InputError(unknown("study file or preset", name, PRESETS))
    return path


def _read_file(path: Path, name: str) -> tuple[dict[str, Any], dict[KeyPath, int]]:
    from search_spaces.reading import yaml_text

    try:
        with path.open("rb") as file:
            raw = file.read(yaml_text.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}. Check the path.") from None
    document, lines = yaml_text.parse(yaml_text.decode(raw, name), name)
    if not isinstance(document, dict):
        raise InputError(f"{name} holds no `key: value` pairs. `prunetune init` writes an example.")
    return document, lines


def _apply(document: dict[str, Any], change: str) -> KeyPath:
    from search_spaces.reading import yaml_text

    key, equals, text = change.partition("=")
    first, *rest = key.strip().split(".")
    path = spelt_as(first, Study.model_fields), *rest
    if not equals or not all(path):
        raise InputError(f"--set {change}: expected KEY=VALUE, such as train.epochs=5.")
    value, _ = yaml_text.parse(text, f"--set {change}")
    section = document
    for depth, written in enumerate(path[:-1]):
        part = spelt_as(written, section)
        # A copy, since a YAML alias shares one mapping between two keys.
        section[part] = _spelt_out(path[: depth + 1], section.get(part), change)
        section = section[part]
    section[path[-1] if "args" in path else spelt_as(path[-1], section)] = value
    return path


def _spelt_out(path: KeyPath, section: Any, change: str) -> dict[str, Any]:
    """A section as a new mapping, whichever short form it was written in."""
    if isinstance(section, dict):
        return dict(section)
    if path == ("methods",):
        names = [section] if isinstance(section, str) else section or SETTINGS
        if isinstance(names, list | dict):
            return dict.fromkeys(map(str, names))
    if section is None:
        return {}
    if path not in SHORT_FORMS:
        raise InputError(f"--set {change}: {path[-1]} is {section!r}, which has no keys. Set it as a whole.")
    return {SHORT_FORMS[path]: section}


def _place(problem: KeyProblem, name: str, lines: dict[KeyPath, int], changed: dict[KeyPath, str]) -> str:
    for path, change in reversed(changed.items()):
        shared = min(len(path), len(problem.path))
        if shared and path[:shared] == problem.path[:shared]:
            return f"--set {change}"
    for depth in range(len(problem.path), 0, -1):
        if problem.path[:depth] in lines:
            return f"{name}, line {lines[problem.path[:depth]]}"
    return name
