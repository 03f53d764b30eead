"""What the cache holds of one folder of images, and the checks that it is whole."""

import hashlib
import os
import zlib
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from trainables.data.sources.images.decoding import blamed_on
from trainables.runtime.hardware import usable_cores
from trainables.storage.folders import cache_folder
from trainables.storage.image_files import IMAGES, SOURCE, Claim
from trainables.storage.locations import Location

_VERSION = 1  # Raise it when the same files are surveyed or decoded otherwise.
_BLOCK = 1 << 24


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


class Checksum:
    """The checksum of a large file. It is made of one CRC for each block, so that all cores can check it."""

    def __init__(self) -> None:
        self._blocks: list[int] = []
        self._length = 0

    def update(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            if not (filled := self._length % _BLOCK):
                self._blocks.append(0)
            part, rest = rest[: _BLOCK - filled], rest[_BLOCK - filled :]
            self._blocks[-1] = zlib.crc32(part, self._blocks[-1])
            self._length += len(part)

    def __str__(self) -> str:
        return _joined(self._length, self._blocks)


def is_whole(file: Path, checksum: str) -> bool:
    """Whether the file is there, and has this `Checksum`."""
    if not file.is_file() or not file.stat().st_size:
        return False
    content = np.memmap(file, np.uint8, mode="r").data
    blocks = (content[start : start + _BLOCK] for start in range(0, len(content), _BLOCK))
    with ThreadPoolExecutor(usable_cores()) as pool:
        return _joined(len(content), pool.map(zlib.crc32, blocks)) == checksum


def _joined(length: int, blocks: Iterable[int]) -> str:
    return short_hash(length, *blocks)
