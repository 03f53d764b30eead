"""Opening an image file, and getting all its bits out of Pillow."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError
from PIL.TiffImagePlugin import BITSPERSAMPLE, II, MM, OPEN_INFO, PLANAR_CONFIGURATION, SAMPLEFORMAT

from search_spaces.errors import InputError

_NATIVE_ORDER = "L" if sys.byteorder == "little" else "B"
_SIGNED = (2,)  # A TIFF file's sample format.
_READABLE_TIFF = "Save it in grey with integers of up to 32 bits or floats, or in RGB with 8 or 16 bits."

# Pillow can unpack a grey TIFF file of float64, which NumPy's users often write, but does not list that kind.
OPEN_INFO.setdefault((II, 1, (3,), 1, (64,), ()), ("F", "F;64F"))
OPEN_INFO.setdefault((MM, 1, (3,), 1, (64,), ()), ("F", "F;64BF"))


@dataclass(frozen=True)
class DeepImage:
    """An upright image of more than 8 bits, with the values that its file holds."""

    values: np.ndarray  # Its shape is (height, width, 1 or 3).
    alpha: np.ndarray | None = None  # Its shape is (height, width), and it has 16 bits.
    is_plain: bool = False  # Whether Pillow gives the same with no help, so that an export's user can use it.
    lacks_low_bytes: bool = False


@contextmanager
def opened(file: Path) -> Iterator[ImageFile.ImageFile]:
    with blamed_on(file), Image.open(file) as image:
        yield image


@contextmanager
def blamed_on(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SyntaxError, ValueError, TypeError, EOFError, Image.DecompressionBombError) as error:
        reason, remedy = str(error), "Replace or remove it."
        if isinstance(error, UnidentifiedImageError) and file.suffix.lower() in (".tif", ".tiff"):
            reason, remedy = "it is damaged, or holds numbers of a kind that Pillow lacks", _READABLE_TIFF
        raise InputError(f"data: {file} cannot be read as an image ({reason}). {remedy}") from None


def deep_image(file: Path, image: ImageFile.ImageFile) -> DeepImage | None:
    """The values of the file that has just been opened as `image`, or None if it has ordinary 8-bit ones."""
    tags = getattr(image, "tag_v2", {})
    if image.mode.startswith(("I", "F")):
        deep = _deep_grey(image)
    elif image.mode == "L" and tags.get(SAMPLEFORMAT) == _SIGNED:
        deep = DeepImage(_upright(image).view(np.int8)[..., None])
    elif order := _order_of_deep_colours(image):
        # Pillow gives only the high bytes of compressed channels that lie one after the other.
        is_coarse = _is_compressed_tiff(image) and tags.get(PLANAR_CONFIGURATION) == 2
        deep = DeepImage(_deep_colours(file, image, order), lacks_low_bytes=is_coarse)
    else:
        return None
    if (values := deep.values).shape[2] in (2, 4):
        return replace(deep, values=values[..., :-1], alpha=values[..., -1])
    if (unseen := image.info.get("transparency")) is not None:  # A PNG file may name one transparent value.
        return DeepImage(values, (values != unseen).any(axis=2) * np.uint16(2**16 - 1))
    return deep


def _deep_grey(image: ImageFile.ImageFile) -> DeepImage:
    stated = _layout(image)
    if _is_compressed_tiff(image):
        # libtiff has put the bytes into this machine's order, and Pillow would swap some types once more.
        _change_layout(image, lambda layout: re.sub(r"(?<=\d)B(?=[SF])", "N", layout))
    is_plain, values = stated == _layout(image) and ";64" not in stated, _upright(image)[..., None]
    if stated == "I;32N":  # Pillow has only signed integers of 32 bits.
        return DeepImage(values.view(np.uint32), is_plain=bool(values.min() >= 0))
    return DeepImage(values, is_plain=is_plain)


def _is_compressed_tiff(image: ImageFile.ImageFile) -> bool:
    return bool(image.tile) and image.tile[0][0] == "libtiff"


def _order_of_deep_colours(image: ImageFile.ImageFile) -> str | None:
    """For a file with several channels of 16 bits, its byte order: B for big-endian, or L. Otherwise None."""
    if found := re.fullmatch(r"(?:RGB[AX]?|LA);16([BLN])", layout := _layout(image)):
        return found[1].replace("N", _NATIVE_ORDER)
    if layout == "R" and (tags := getattr(image, "tag_v2", None)) and tags[BITSPERSAMPLE][0] == 16:
        return "L" if tags.prefix == b"II" else "B"  # The file holds one channel after the other.
    is_deep_ppm = image.format == "PPM" and image.tile[0][::3] == ("ppm", ("RGB", 2**16 - 1))
    return "B" if is_deep_ppm else None


def _deep_colours(file: Path, image: ImageFile.ImageFile, order: str) -> np.ndarray:
    """Read channels of 16 bits. Pillow keeps the high bytes, or the low ones if told the wrong byte order."""
    if _layout(image) == "LA;16B":  # A grey level and its alpha are as long as one 8-bit RGBA pixel.
        _change_layout(image, lambda _: "RGBA")
        return _upright(image).view(">u2")

    def bytes_by(told: str) -> np.ndarray:
        with Image.open(file) as again:
            if again.format == "PPM":
                again.tile = [ImageFile._Tile("raw", *again.tile[0][1:3], "RGB")]
            _change_layout(again, lambda layout: f"{layout.partition(';')[0]};16{told}")
            return _upright(again).astype(np.uint16)

    return bytes_by(order) << 8 | bytes_by("L" if order == "B" else "B")


def _layout(image: ImageFile.ImageFile) -> str:
    """How the file lays out a pixel's bytes, which Pillow calls its raw mode."""
    arguments = image.tile[0][3] if image.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _change_layout(image: ImageFile.ImageFile, change: Callable[[str], str]) -> None:
    def changed(arguments: object) -> tuple[object, ...] | str:
        if isinstance(arguments, tuple):
            return change(arguments[0]), *arguments[1:]
        return change(str(arguments))

    image.tile = [ImageFile._Tile(*tile[:3], changed(tile[3])) for tile in image.tile]


def _upright(image: Image.Image) -> np.ndarray:
    return np.asarray(ImageOps.exif_transpose(image))
