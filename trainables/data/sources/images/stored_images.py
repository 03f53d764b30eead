"""Image files, decoded once into an array in the cache. A set too large for that is streamed."""

import hashlib
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import psutil

from search_spaces.folders import cache_folder, locked_if_possible, replacing
from trainables.data.shared_samples import key_of
from trainables.data.sources.images.decoding import blamed_on
from trainables.data.sources.images.framing import Framing
from trainables.data.sources.images.image_cache import (
    is_whole,
    read_sealed,
    short_hash,
    write_sealed,
)
from trainables.data.sources.images.rendering import Rendering
from trainables.data.sources.images.survey import in_parallel
from trainables.data.streamed import Streamed
from trainables.storage.buckets import StorageError
from trainables.storage.image_files import IMAGES, Claim
from trainables.storage.locations import Location


@dataclass(frozen=True)
class _PixelFile:
    """A file of decoded images that the driver has checked."""

    path: Path
    digest: str  # The SHA-256 of all its pixels.
    published: Location | None = None  # Where a node that lacks `path` gets it.
    # The file may be written anew, so a process must not go on using what it mapped for an earlier study.
    opening: uuid.UUID = field(default_factory=uuid.uuid4)


@dataclass(frozen=True)
class StoredImages:
    """Some rows of an array of decoded images in the cache. Sending this to a worker sends no pixels."""

    file: _PixelFile
    rows: np.ndarray
    size: int
    keys: np.ndarray  # For each of the array's images, a number that equal ones share.
    claim: Claim  # It keeps the file in the cache.

    @property
    def digest(self) -> str:
        return self.file.digest

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), 3, self.size, self.size

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        pixels, _ = _mapped(self.file)
        return np.asarray(pixels.reshape(-1, *self.shape[1:])[self.rows[rows]])

    def subset(self, chosen: np.ndarray) -> "StoredImages":
        return replace(self, rows=self.rows[chosen])

    def publish(self, storage: Location) -> "StoredImages":
        """Copy the array to the study's storage for other nodes, unless it is there as it was written."""
        folder, name = storage / IMAGES / self.digest[:24], f"{self.digest[:24]}-{self.size}.pixels"
        receipt, files = folder / "written.txt", folder.files()
        if "written.txt" not in files or receipt.read() != repr(files.get(name)).encode():
            Location(self.file.path).copy_to(folder / name)
            receipt.write(repr(folder.files()[name]).encode())
        return replace(self, file=replace(self.file, published=folder / name))


@dataclass(frozen=True)
class _Record:
    """What one pass over a split's images found."""

    digest: str
    keys: np.ndarray

    @classmethod
    def read(cls, file: Path) -> "_Record | None":
        if (content := read_sealed(file)) is None:
            return None
        digest, keys = content.split(b" ", 1)
        return cls(digest.decode(), np.frombuffer(keys, np.int64).copy())

    def write(self, file: Path) -> None:
        write_sealed(file, f"{self.digest} ".encode() + self.keys.tobytes())


def store_images(
    files: list[Path],
    rendering: Rendering,
    framing: Framing,
    claim: Claim,
    say: Callable[[str], None],
    largest_file: int | None,
) -> StoredImages | Streamed:
    """Decode the files into the cache unless they are there, or stream them if they take too much room.

    `largest_file` is the limit of the storage through which the array would reach other nodes.
    """
    path = claim.stem.with_name(f"{claim.stem.name}-{short_hash(framing.identity)}.pixels")
    decode, size = partial(_decode, rendering, framing), framing.size
    record, length = _Record.read(record_file := path.with_suffix(".keys")), len(files) * 3 * size**2
    stored = record is not None and is_whole(path, record.digest)
    if record and not stored and path.is_file():
        say(f"The decoded images in {path} are damaged")
        path.unlink(missing_ok=True)
    streams = length > (largest_file or length) or (not stored and length > room_for_pixels(path.parent))

    if record is None or not (stored or streams):
        if streams:  # One pass all the same: it finds a corrupt image now, and not in the first epoch.
            say(f"Checking {len(files):,} images. At {length / 2**30:.2f} GiB decoded, they will be streamed")
            record = _decode_all(files, decode, lambda _: None)
        else:
            say(f"Decoding {len(files):,} images into {path.parents[1]} ({length / 2**30:.2f} GiB)")
            with replacing(path) as unfinished, unfinished.open("wb") as out:
                record = _decode_all(files, decode, out.write)
        record.write(record_file)
    rows = np.arange(len(files))
    if streams:
        read = partial(_decode_row, files, decode)
        return Streamed(read, rows, (3, size, size), record.digest, record.keys, (files[0], files[-1]))
    return StoredImages(_PixelFile(path, record.digest), rows, size, record.keys, claim)


def room_for_pixels(folder: Path) -> int:
    return min(psutil.virtual_memory().total, shutil.disk_usage(folder).free) // 2


def _decode_all(
    files: list[Path], decode: Callable[[Path], np.ndarray], write: Callable[[bytes], object]
) -> _Record:
    digest, keys = hashlib.sha256(), []
    for pixels in in_parallel(decode, files):
        write(raw := pixels.tobytes())
        digest.update(raw)
        keys.append(key_of([pixels]))
    return _Record(digest.hexdigest(), np.array(keys, np.int64))


def _decode_row(files: list[Path], decode: Callable[[Path], np.ndarray], row: int) -> tuple[np.ndarray, None]:
    return decode(files[row]), None


def _decode(rendering: Rendering, framing: Framing, file: Path) -> np.ndarray:
    """A file's framed pixels, upright and in RGB, with the channels first."""
    image = rendering.rgb(file)
    with blamed_on(file):
        return framing.pixels(image)


@lru_cache(maxsize=8)
def _mapped(file: _PixelFile) -> tuple[np.ndarray, Claim | None]:
    """The file's bytes, and on a node that has a copy of its own, the claim that keeps that."""
    path, claim = file.path, None
    if file.published and not is_whole(path, file.digest):
        claim = Claim.of(cache_folder() / IMAGES / path.parent.name / path.name)
        _fetch(file.published, path := claim.stem.with_name(path.name), file.digest)
    return np.memmap(path, np.uint8, mode="r"), claim


def _fetch(published: Location, path: Path, digest: str) -> None:
    """Copy the published pixels to `path`, unless they lie there whole."""
    seen = _written_at(path)
    if is_whole(path, digest):
        return
    with locked_if_possible(path.with_suffix(".lock")):  # A node's workers share one copy.
        if _written_at(path) == seen:
            published.copy_to(Location(path))
    if not is_whole(path, digest):
        published.remove()
        raise StorageError(
            f"the decoded images in {published} are damaged. `prunetune resume` writes them again."
        )


def _written_at(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None
