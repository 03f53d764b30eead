"""Where a named data set is looked for, and what to say when it is not there."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from search_spaces.errors import InputError
from search_spaces.folders import cache_folder
from search_spaces.sections.data import DataSpec
from trainables.storage.downloads import DOWNLOAD_ERRORS, impatient

Found = TypeVar("Found")


def obtain(
    spec: DataSpec,
    find: Callable[[Path], Found | None],
    download: Callable[[Path], Found] | None,
    what: str,
    say: Callable[[str], None],
) -> Found:
    """What `find` gives in the first place that has it, or else what `download` fetches into the cache."""
    downloads = cache_folder() / "data" / str(spec)
    roots = [Path(root).expanduser() for root in (spec.root, os.environ.get("PRUNETUNE_DATA")) if root]
    for root in [*roots, downloads]:
        if (found := find(root)) is not None:
            return found
    missing = f"data: {spec} is not in {' or '.join(map(str, [*roots, downloads]))}"
    remedy = f"Put {what} in a folder {spec}/ under data.root or $PRUNETUNE_DATA."
    if download is None:
        raise InputError(f"{missing}, and cannot be downloaded. {remedy}")
    if not spec.download:
        raise InputError(f"{missing}, and data.download is false. {remedy}")
    say(f"Downloading {spec} to {downloads}")
    try:
        downloads.mkdir(parents=True, exist_ok=True)
        with impatient():
            return download(downloads)
    except DOWNLOAD_ERRORS as error:
        raise InputError(f"{missing}, and its download failed ({error}). {remedy}") from None


def obtain_through_torchvision(
    spec: DataSpec, read: Callable[..., Found], what: str, say: Callable[[str], None]
) -> Found:
    """`obtain` a set that `read(folder, download=...)` opens with one of torchvision's classes."""

    def find(root: Path) -> Found | None:
        for folder in (root / str(spec), root):
            with suppress(RuntimeError):  # The files are absent, or not the official ones.
                return read(folder, download=False)
        return None

    return obtain(spec, find, partial(read, download=True), what, say)
