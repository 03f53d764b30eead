"""Upgrades what a release has stored to today's format, as it is read. No other module knows an old format.

A model's file has its own upgrade, in `trainables/checkpoint/model_header.py`.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from search_spaces.errors import KeyProblem
from search_spaces.methods.base import Settings
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.references import anchored_uri, is_reference, sqlite_file
from search_spaces.records.facts import StudyFacts, number_columns

FORMAT = 3

# Format 1 had no keys for these, and always behaved so.
_IMPLIED_BY_FORMAT_1: dict[str, Any] = {
    "effort": "own",
    "control": False,
    "metric": "accuracy",
    "model": {"last_layer": "per_class"},
    "data": {"allow_overlap": True},
    "search": {"ranges": "published"},
}
_PAPERS_ROUNDS = {"pace": "count", "score_batches": 1, "min_width": 0.0}
_IN_ROUNDS = ("hgnp", "taylor")

_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
_OLD_EPOCH_KEYS = {"phase": "segment", "val_accuracy": "val_score"}
_SCORES_FROM_ACCURACIES = {f"{part}_accuracy": f"{part}_score" for part in ("val", "test", "pruned")}
_OLD_LEDGER_NAMES = {"dense and confirm": "unsearched", "order": "spec"}


def refuse_newer_study(document: dict[str, Any]) -> None:
    """Refuses a newer format. Call it before other checks, to which its keys would only look misspelt."""
    if isinstance(found := document.get("format"), int) and found > FORMAT:
        raise KeyProblem(
            ("format",), f"this version reads formats up to {FORMAT}, not {found}. Upgrade prunetune."
        )


def upgraded_study(document: dict[str, Any]) -> dict[str, Any]:
    """A study's keys, with whatever its format implied written out as settings."""
    if (stored_in := document.get("format")) not in range(1, FORMAT):
        return document
    if stored_in == 1:
        document = _with_defaults(document, _IMPLIED_BY_FORMAT_1)
        document = _with_settings(document, _PAPERS_ROUNDS, _IN_ROUNDS.__contains__)
    document = _with_settings(document, {"factorize": False}, _can_factorize)
    return _with_database_found(document) | {"format": FORMAT}


def upgraded_name(name: str) -> str:
    """Today's name for an Optuna study or for a key of a row."""
    return _OLD_LEDGER_NAMES.get(name, name)


def upgraded_outcome(stored: dict[str, Any]) -> dict[str, Any]:
    """A row's outcome in today's format. Format 1 knew no score but accuracy."""
    figures = stored["figures"]
    scores = {new: figures[old] for old, new in _SCORES_FROM_ACCURACIES.items() if old in figures}
    history = [
        {_OLD_EPOCH_KEYS.get(key, key): value for key, value in epoch.items()} for epoch in stored["history"]
    ]
    return stored | {"figures": scores | figures, "history": history}


def upgraded_facts(stored: dict[str, Any]) -> dict[str, Any]:
    """A study's facts in today's format. Format 1 kept each hash apart, and gave a logit for each class."""
    contents = {key: stored[key] for key in stored if key in ("data", "model") or key.startswith("methods.")}
    logits = {"dtype": "float32", "shape": [len(stored.get("classes", []))]}
    return {"contents": contents, "outputs": {"logits": logits} if stored else {}} | stored


def read_otherwise_today(facts: StudyFacts) -> bool:
    """Whether the study's data was last read by a release whose readers differed from today's."""
    return "data" in facts.contents and facts.read_in_format < 3


def data_keys_as_recorded(facts: StudyFacts) -> dict[str, Any]:
    """The `data` keys that come nearest to reading a study's data as the release that started it did."""
    if not read_otherwise_today(facts):
        return {}
    keys: dict[str, Any] = {"allow_overlap": True}  # Its splits took no heed of equal inputs.
    if "columns" in facts.reading:  # It took every column of numbers for an input.
        keys["keep"] = number_columns(facts.reading)
    if any("read as Windows-1252" in note for note in facts.notes):
        keys["encoding"] = "cp1252"
    if size := re.search(r"the central square, bilinear resize to (\d+)", facts.reading.get("image", "")):
        keys["image_size"] = int(size[1])
    # It took NA for a class, and sorted folders as text.
    is_numbered = "image" in facts.reading and all(map(_NUMBER.fullmatch, facts.classes))
    if "NA" in facts.classes or (is_numbered and facts.classes != sorted(facts.classes, key=float)):
        keys["classes"] = facts.classes
    return keys


def _with_settings(document: dict[str, Any], implied: dict[str, Any], applies: Callable[[Any], bool]) -> Any:
    """The study with these settings in the entry of each method that they apply to."""
    entries = methods.items() if isinstance(methods := document.get("methods"), dict) else ()
    labels = [
        label
        for label, entry in entries
        if isinstance(entry, dict | None) and applies((entry or {}).get("method", label))
    ]
    return _with_defaults(document, {"methods": dict.fromkeys(labels, implied)}) if labels else document


def _can_factorize(method: Any) -> bool:
    return is_reference(method) or "factorize" in SETTINGS.get(str(method), Settings).model_fields


def _with_defaults(written: Any, defaults: Any) -> Any:
    if isinstance(defaults, dict) and isinstance(written, dict):
        return written | {key: _with_defaults(written.get(key), value) for key, value in defaults.items()}
    return defaults if written is None else written


def _with_database_found(document: dict[str, Any]) -> dict[str, Any]:
    """Makes a relative SQLite path absolute. Format 1 stored it as written, from the working folder."""
    tracking = document.get("tracking")
    if not isinstance(tracking, dict) or not isinstance(uri := tracking.get("uri"), str):
        return document
    if (file := sqlite_file(uri)) is None or not file.is_file():
        return document
    return document | {"tracking": tracking | {"uri": anchored_uri(uri, Path.cwd())}}
