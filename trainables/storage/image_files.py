"""How decoded images lie in a cache, and when they may be deleted. No torch is needed to look.

Each folder of images has one folder in the cache. A file there is named PART-STATE, and then anything.
PART is a split or the like, and STATE a hash of the image files, so that another STATE is an outdated copy.
"""

import re
import uuid
import weakref
from collections import defaultdict
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from search_spaces.folders import locked_if_possible
from trainables.storage.locations import FileStatus, Location

IMAGES = "images"
SOURCE = "source.txt"  # It names the folder of image files.


class Claim:
    """Keeps one state of a part from being deleted for as long as this object lives, and drops the others.

    A copy that is sent to a worker holds nothing, since the driver outlives its workers.
    """

    def __init__(self, folder: Path, part: str, state: str) -> None:
        self.stem = folder / f"{part}-{state}"
        file, held = folder / f"{part}-{state}.{uuid.uuid4().hex[:8]}.claim", ExitStack()
        folder.parent.mkdir(parents=True, exist_ok=True)
        with _tidying(folder.parent):
            folder.mkdir(exist_ok=True)
            held.callback(file.unlink, missing_ok=True)
            can_lock = held.enter_context(locked_if_possible(file))
            weakref.finalize(self, held.close)
            if can_lock:  # Otherwise nothing tells whether a study is running on an outdated copy.
                _drop_unclaimed(folder, part)

    @classmethod
    def of(cls, file: Path) -> "Claim":
        """Claim the state that a file in the cache belongs to, whether or not it is there yet."""
        part, state, *_ = file.stem.split("-")
        return cls(file.parent, part, state)

    def __getstate__(self) -> dict[str, Path]:
        return {"stem": self.stem}


def _tidying(images: Path | None) -> AbstractContextManager[Any]:
    """Keep others from claiming files between a look at the claims and the deletion."""
    return locked_if_possible(images / ".lock") if images else nullcontext()


def _drop_unclaimed(folder: Path, part: str) -> None:
    states = defaultdict(list)
    for file in folder.iterdir():
        if found := re.match(rf"\.?{part}-([0-9a-f]+)", file.name):  # An unfinished file starts with a dot.
            states[found[1]].append(file)
    for files in states.values():
        if not any(_is_held(file) for file in files if file.suffix == ".claim"):
            for file in files:
                with suppress(OSError):  # Windows keeps a file that is mapped.
                    file.unlink()


def _is_held(claim: Path) -> bool:
    try:
        with locked_if_possible(claim, timeout=0):
            return False
    except (TimeoutError, PermissionError):  # The latter is another user's claim in a shared cache.
        return True


@dataclass(frozen=True)
class CachedImages:
    """The decoded copies of one folder of images, as `prunetune cache` lists them."""

    place: Location
    title: str
    size: int
    modified: float
    is_folder: bool  # Earlier releases left single files.


def cached_images(cache: Location) -> list[CachedImages]:
    """All the decoded images in a cache or a study's storage, the oldest first."""
    places: dict[tuple[str, bool], dict[str, FileStatus]] = defaultdict(dict)
    for path, file in (cache / IMAGES).files().items():
        if ours := re.fullmatch(r"([0-9a-f]{24})/(.+)|\.?[0-9a-f]{24}[-.][^/]+", path):
            places[ours[1] or path, bool(ours[1])][ours[2]] = file
    found = []
    for (name, is_folder), files in places.items():
        place = cache / IMAGES / name
        title = (place / SOURCE).read().decode(errors="replace") if SOURCE in files else name
        size, modified = sum(each.size for each in files.values()), max(f.modified for f in files.values())
        found.append(CachedImages(place, title, size, modified, is_folder))
    return sorted(found, key=lambda images: images.modified)


def remove_images(images: CachedImages) -> bool:
    """Delete decoded images. Returns False, and leaves them, if a study is using them."""
    local = images.place.local
    with _tidying(local and local.parent):
        if local and any(map(_is_held, local.glob("*.claim"))):
            return False
        (images.place.clear if images.is_folder else images.place.remove)()
    return True
