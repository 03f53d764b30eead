"""Image files, decoded once into an array in the cache. It is mapped, not loaded, so it may exceed memory."""

import hashlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from search_spaces.errors import InputError
from trainables.folders import cache_folder, replacing

_LARGEST_NATURAL_SIZE = 224
_CHUNK = 1024


@dataclass(frozen=True)
class StoredImages:
    """Some rows of the array. Sending it to a worker sends no pixels."""

    path: Path
    rows: np.ndarray
    size: int
    digest: str  # Of all the array's pixels.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), 3, self.size, self.size

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(_mapped(self.path, self.size)[self.rows[rows]])

    def subset(self, chosen: np.ndarray) -> "StoredImages":
        return replace(self, rows=self.rows[chosen])


def natural_size(file: Path) -> int:
    with _opened(file) as image:
        return min(*image.size, _LARGEST_NATURAL_SIZE)


def store_images(files: list[Path], size: int, say: Callable[[str], None]) -> StoredImages:
    key = hashlib.sha256(str(size).encode())
    for file in files:
        with _blamed_on(file):
            status = file.stat()
        key.update(repr((os.fsencode(file), status.st_size, status.st_mtime_ns)).encode())
    path = cache_folder() / "images" / f"{key.hexdigest()[:24]}.pixels"
    digest_file, length = path.with_suffix(".sha256"), len(files) * 3 * size**2
    if not (digest_file.is_file() and path.is_file() and path.stat().st_size == length):
        say(f"Decoding {len(files):,} images into {path.parent} ({length / 2**30:.2f} GiB)")
        path.parent.mkdir(parents=True, exist_ok=True)
        digest = hashlib.sha256()
        with replacing(path) as unfinished, unfinished.open("wb") as out, ThreadPoolExecutor() as pool:
            for start in range(0, len(files), _CHUNK):
                for pixels in pool.map(partial(_decode, size=size), files[start : start + _CHUNK]):
                    out.write(pixels)
                    digest.update(pixels)
        with replacing(digest_file) as unfinished:
            unfinished.write_text(digest.hexdigest())
    return StoredImages(path, np.arange(len(files)), size, digest_file.read_text())


def _decode(file: Path, size: int) -> bytes:
    """The central square, upright and in RGB, with the channels first."""
    with _opened(file) as image:
        upright = ImageOps.exif_transpose(image)
        if upright.mode.startswith("I;16"):  # Converting would clip it to 255, not scale it.
            upright = Image.fromarray((np.asarray(upright) >> 8).astype(np.uint8))
        square = ImageOps.fit(upright.convert("RGB"), (size, size), Image.Resampling.BILINEAR)
    return np.asarray(square).transpose(2, 0, 1).tobytes()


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
def _mapped(path: Path, size: int) -> np.ndarray:
    return np.memmap(path, np.uint8, mode="r").reshape(-1, 3, size, size)
