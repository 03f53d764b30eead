"""Image files, decoded once into an array in the cache. A set too large for that is streamed."""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import psutil
from PIL import Image, ImageOps

from search_spaces.errors import InputError
from trainables.data.shared_samples import key_of
from trainables.data.sources.images.framing import Framing
from trainables.data.streamed import Streamed
from trainables.runtime.hardware import usable_cores
from trainables.storage.folders import cache_folder, locked_if_possible, replacing
from trainables.storage.locations import Location

_LARGEST_NATURAL_SIZE = 224
_CHUNK = 1024


@dataclass(frozen=True)
class StoredImages:
    """Some rows of an array of decoded images in the cache. Sending this to a worker sends no pixels."""

    path: Path
    rows: np.ndarray
    size: int
    digest: str  # A hash of all the array's pixels.
    keys: np.ndarray  # For each of the array's images, a number that equal ones share.
    published: Location | None = None  # Where a node that lacks `path` gets it.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), 3, self.size, self.size

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(_mapped(self.path, self.size, self.published)[self.rows[rows]])

    def subset(self, chosen: np.ndarray) -> "StoredImages":
        return replace(self, rows=self.rows[chosen])

    def publish(self, storage: Location) -> "StoredImages":
        """Copy the array to the study's storage, unless it is there, so that other nodes can fetch it."""
        folder = storage / "images" / self.digest[:24]
        name = f"{self.digest[:24]}-{self.size}.pixels"
        if (found := folder.files().get(name)) is None or found.size != self.path.stat().st_size:
            Location(self.path).copy_to(folder / name)
        return replace(self, published=folder / name)


def natural_size(file: Path) -> int:
    with _opened(file) as image:
        return min(*image.size, _LARGEST_NATURAL_SIZE)


def store_images(
    files: list[Path], framing: Framing, say: Callable[[str], None], largest_file: int | None = None
) -> StoredImages | Streamed:
    """Decode the files into the cache unless they are there, or stream them if they take too much room.

    `largest_file` is the limit of the storage through which the array would reach other nodes.
    """
    key, size = hashlib.sha256(framing.identity.encode()), framing.size
    for file in files:
        with _blamed_on(file):
            status = file.stat()
        key.update(repr((os.fsencode(file), status.st_size, status.st_mtime_ns)).encode())
    path = cache_folder() / "images" / f"{key.hexdigest()[:24]}.pixels"
    path.parent.mkdir(parents=True, exist_ok=True)
    digest_file, length = path.with_suffix(".sha256"), len(files) * 3 * size**2
    stored = path.is_file() and path.stat().st_size == length
    streams = length > (largest_file or length) or (not stored and length > room_for_pixels(path.parent))

    digest = digest_file.read_text() if digest_file.is_file() else ""
    keys = (
        np.fromfile(keys_file, np.int64)
        if (keys_file := path.with_suffix(".keys")).is_file()
        else np.empty(0)
    )
    if len(digest) != 2 * key.digest_size or len(keys) != len(files) or not (stored or streams):
        if streams:  # One pass all the same: it finds a corrupt image now, and not in the first epoch.
            say(f"Checking {len(files):,} images. At {length / 2**30:.2f} GiB decoded, they will be streamed")
            digest, keys = _decode_all(files, framing, lambda _: None)
        else:
            say(f"Decoding {len(files):,} images into {path.parent} ({length / 2**30:.2f} GiB)")
            with replacing(path) as unfinished, unfinished.open("wb") as out:
                digest, keys = _decode_all(files, framing, out.write)
        with replacing(keys_file) as unfinished:
            keys.tofile(unfinished)
        with replacing(digest_file) as unfinished:
            unfinished.write_text(digest)
    if streams:
        return Streamed(
            partial(_decode_row, files, framing),
            np.arange(len(files)),
            (3, size, size),
            digest,
            keys,
            (files[0], files[-1]),
        )
    return StoredImages(path, np.arange(len(files)), size, digest, keys)


def room_for_pixels(folder: Path) -> int:
    return min(psutil.virtual_memory().total, shutil.disk_usage(folder).free) // 2


def _decode_all(
    files: list[Path], framing: Framing, write: Callable[[bytes], object]
) -> tuple[str, np.ndarray]:
    digest, keys = hashlib.sha256(), []
    with ThreadPoolExecutor(usable_cores() + 2) as pool:
        for start in range(0, len(files), _CHUNK):
            for pixels in pool.map(partial(_decode, framing=framing), files[start : start + _CHUNK]):
                write(raw := pixels.tobytes())
                digest.update(raw)
                keys.append(key_of([pixels]))
    return digest.hexdigest(), np.array(keys, np.int64)


def _decode_row(files: list[Path], framing: Framing, row: int) -> tuple[np.ndarray, None]:
    return _decode(files[row], framing), None


def _decode(file: Path, framing: Framing) -> np.ndarray:
    """A file's framed pixels, upright and in RGB, with the channels first."""
    with _opened(file) as image:
        return framing.pixels(upright_rgb(image))


def upright_rgb(image: Image.Image) -> Image.Image:
    upright = ImageOps.exif_transpose(image)
    if upright.mode.startswith("I;16"):  # Converting would clip it to 255, not scale it.
        upright = Image.fromarray((np.asarray(upright) >> 8).astype(np.uint8))
    return upright.convert("RGB")


@contextmanager
def _opened(file: Path) -> Iterator[Image.Image]:
    with _blamed_on(file), Image.open(file) as image:
        yield image


@contextmanager
def _blamed_on(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(
            f"data: {file} cannot be read as an image ({error}). Replace or remove it."
        ) from None


@lru_cache(maxsize=8)
def _mapped(path: Path, size: int, published: Location | None) -> np.ndarray:
    if published and not path.is_file():
        path = cache_folder() / "images" / published.parts[-1]
        length = Location(published.root, published.parts[:-1]).files()[path.name].size
        with locked_if_possible(path.with_suffix(".lock")):  # A node's workers share one copy.
            if not path.is_file() or path.stat().st_size != length:
                published.copy_to(Location(path))
    return np.memmap(path, np.uint8, mode="r").reshape(-1, 3, size, size)
