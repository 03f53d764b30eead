"""References to the user's code, and the paths in a study file."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator

from search_spaces.reading.letter_case import keys_spelt_as

HUB = "hf/"

_PATHS = (("data", "root"), ("data", "path"), ("data", "test"), ("data", "val"), ("model", "weights"))
_FACTORIES = (("data", "factory"), ("model", "factory"))


def is_reference(written: object) -> bool:
    return isinstance(written, str) and re.fullmatch(r".+:[^\W\d][\w.]*", written) is not None


def _check_reference(written: str) -> str:
    if not is_reference(written):
        raise ValueError(f"write file.py:function or package.module:function, got {written!r}.")
    return written


Reference = Annotated[str, AfterValidator(_check_reference)]


def anchor_paths(document: dict[str, Any], home: Path) -> None:
    """Make every relative path in a study absolute, counted from `home`."""
    for name, key in _FACTORIES:
        if is_reference(document.get(name)):
            document[name] = {key: document[name]}
        elif isinstance(document.get(name), dict):
            document[name] = keys_spelt_as(document[name], [key for _, key in _PATHS + _FACTORIES])
    for name, key in _PATHS + _FACTORIES:
        section = document.get(name)
        if not isinstance(section, dict) or not isinstance(written := section.get(key), str | Path):
            continue
        if (name, key) in _PATHS:
            section[key] = str((home / Path(written).expanduser()).resolve())
        elif is_reference(written):
            section[key] = anchored(str(written), home)

    if isinstance(model := document.get("model"), dict):
        document["model"] = {
            key: _with_hub_folder(value, home) if str(key).lower() == "name" else value
            for key, value in model.items()
        }
    elif model:
        document["model"] = _with_hub_folder(model, home)
    if is_reference(task := document.get("task")):
        document["task"] = anchored(str(task), home)
    if isinstance(storage := document.get("storage"), str | Path) and storage and "://" not in str(storage):
        document["storage"] = os.path.normpath(home.absolute() / Path(storage).expanduser())
    if isinstance(tracking := document.get("tracking"), dict):
        document["tracking"] = tracking = keys_spelt_as(tracking, ["uri"])
        if isinstance(uri := tracking.get("uri"), str):
            tracking["uri"] = anchored_uri(uri, home)

    methods = document.get("methods")
    names = [methods] if isinstance(methods, str) else methods
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        methods = dict.fromkeys(names)
    if isinstance(methods, dict):
        document["methods"] = {label: _with_method(label, entry, home) for label, entry in methods.items()}


def anchored(reference: str, home: Path) -> str:
    """Makes a reference absolute if it names a file, or a module in `home`. An installed module stays."""
    where, _, attribute = reference.rpartition(":")
    if where.endswith(".py"):
        return f"{(home / Path(where).expanduser()).resolve()}:{attribute}"
    module = home.joinpath(*where.split("."))
    if Path(where).name == where and (Path(f"{module}.py").is_file() or (module / "__init__.py").is_file()):
        return f"{home.resolve() / where}:{attribute}"
    return reference


def _with_hub_folder(name: Any, home: Path) -> Any:
    """Makes the folder in hf/FOLDER absolute. A folder takes precedence over a hub model of its name."""
    if not isinstance(name, str) or not name.lower().startswith(HUB) or len(name) == len(HUB):
        return name
    folder = home / Path(place := name[len(HUB) :]).expanduser()
    return f"{HUB}{folder.resolve()}" if folder.is_dir() or place.startswith((".", "~")) else name


def _with_method(label: str, entry: Any, home: Path) -> Any:
    entry = keys_spelt_as(entry, ["method"]) if isinstance(entry, dict) else entry
    if isinstance(entry, dict | None) and is_reference(method := (entry or {}).get("method", label)):
        return (entry or {}) | {"method": anchored(method, home)}
    return entry


def sqlite_file(uri: str) -> Path | None:
    """A SQLite URI's file. None for any other URI, and for one that SQLAlchemy refuses or keeps in memory."""
    if not uri.startswith("sqlite"):
        return None
    from sqlalchemy import make_url  # It is slow to import, and `prune` does without it.
    from sqlalchemy.exc import ArgumentError

    try:
        url = make_url(uri)
    except (ArgumentError, ValueError):
        return None
    if url.host or not url.database or url.database == ":memory:" or "uri" in url.query:
        return None
    return Path(url.database)


def anchored_uri(uri: str, home: Path) -> str:
    """The URI, with a relative SQLite file counted from `home`. Any other URI stays as it is."""
    if (file := sqlite_file(uri)) is None or file.is_absolute():
        return uri
    from sqlalchemy import make_url

    return make_url(uri).set(database=str((home / file.expanduser()).resolve())).render_as_string()
