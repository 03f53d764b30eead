"""How stages lie in a cache: a folder each, whose manifest is written last. No torch is needed to look."""

import json
import re
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from search_spaces.folders import locked_if_possible
from trainables.storage.locations import FileStatus, Location

STAGES = "stages"
MANIFEST = "manifest.json"


@dataclass(frozen=True)
class CachedStage:
    """One stage's folder, as `prunetune cache` lists it."""

    folder: Location
    title: str
    size: int
    modified: float


def read_manifest(folder: Location) -> dict[str, Any] | None:
    """A stage's manifest, or None unless the stage is there with every file at its full length."""
    try:
        manifest, found = json.loads((folder / MANIFEST).read()), folder.files()
        whole = all(found[entry["file"]].size == entry["bytes"] for entry in manifest["entries"].values())
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    return manifest if whole else None


def writing(folder: Location, timeout: float = -1) -> AbstractContextManager[Any]:
    """Lock a stage, so that a second writer waits. Without locks, as in a bucket, two may compute it."""
    if folder.local is None:
        return nullcontext()
    return locked_if_possible(folder.local.with_suffix(".lock"), timeout)


def cached_stages(cache: Location) -> list[CachedStage]:
    """All the stages in a cache, finished or not, the oldest first."""
    folders: dict[str, list[FileStatus]] = defaultdict(list)
    for path, file in (cache / STAGES).files().items():
        if ours := re.fullmatch(r"(\w+-[0-9a-f]{24}(?:\.partial)?)/.+", path):
            folders[ours[1]].append(file)
    stages = [
        CachedStage(
            cache / STAGES / name,
            (read_manifest(cache / STAGES / name) or {}).get(
                "stage", f"{name.partition('-')[0]}, unfinished"
            ),
            sum(file.size for file in files),
            max(file.modified for file in files),
        )
        for name, files in folders.items()
    ]
    return sorted(stages, key=lambda stage: stage.modified)


def remove_stage(stage: CachedStage) -> bool:
    """Delete a stage. Returns False, and leaves it, if a study is computing it."""
    try:
        with writing(stage.folder, timeout=0):
            (stage.folder / MANIFEST).remove()
            stage.folder.clear()
    except TimeoutError:
        return False
    return True
