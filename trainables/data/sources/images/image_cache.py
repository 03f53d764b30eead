"""What the cache holds of one folder of images, and the checks that it is whole."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from search_spaces.folders import cache_folder
from trainables.data.sources.images.decoding import blamed_on
from trainables.storage.image_files import IMAGES, SOURCE, Claim
from trainables.storage.locations import Location

_VERSION = 2  # Raise it when the same files are surveyed or decoded otherwise.


def state_of(files: Sequence[Path]) -> str:
    """A hash of the files' names, lengths and times, which changes when any of them is edited."""
    state = hashlib.sha256()
    for file in files:
        with blamed_on(file):
            status = file.stat()
        state.update(repr((os.fsencode(file.absolute()), status.st_size, status.st_mtime_ns)).encode())
    return state.hexdigest()


def claim(source: Path, part: str, *depends_on: object) -> Claim:
    """Claim the place of one part of a folder's data. Copies that depended on anything else are dropped."""
    name = str(source.resolve())
    folder = cache_folder() / IMAGES / short_hash(name)
    claimed = Claim(folder, part, short_hash(_VERSION, *depends_on))
    if not (folder / SOURCE).is_file():
        Location(folder / SOURCE).write(os.fsencode(name))
    return claimed


def short_hash(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:24]


def write_sealed(file: Path, content: bytes) -> None:
    """Write a small file, with its own checksum in front."""
    Location(file).write(hashlib.sha256(content).digest() + content)


def read_sealed(file: Path) -> bytes | None:
    """What `write_sealed` wrote, or None if the file is missing or damaged."""
    whole = file.read_bytes() if file.is_file() else b""
    return whole[32:] if hashlib.sha256(whole[32:]).digest() == whole[:32] else None


def is_whole(file: Path, digest: str) -> bool:
    """Whether the file is there, and its SHA-256 is `digest`."""
    try:
        with file.open("rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest() == digest
    except OSError:
        return False
