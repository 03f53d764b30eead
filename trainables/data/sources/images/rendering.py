"""How any image file of a data set becomes an upright image in 8-bit RGB."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from trainables.data.sources.images.decoding import DeepImage, deep_image, opened

Colour = tuple[int, int, int]


@dataclass(frozen=True)
class Scale:
    """Divides the values from `low` to `high` into 256 equal steps, for all images of more than 8 bits."""

    low: float
    high: float
    opaque: int = 2**16 - 1  # The alpha of an opaque pixel in such an image.

    def levels(self, values: np.ndarray) -> np.ndarray:
        within = np.nan_to_num(values.astype(np.float64), nan=self.low).clip(self.low, self.high)
        return ((within - self.low) * 256 / (self.high - self.low)).clip(0, 255).astype(np.uint8)

    def applied_to(self, deep: DeepImage) -> Image.Image:
        pixels = np.broadcast_to(self.levels(deep.values), (*deep.values.shape[:2], 3))
        if deep.alpha is not None:
            pixels = np.dstack([pixels, Scale(0, self.opaque + 1).levels(deep.alpha)])
        return Image.fromarray(np.ascontiguousarray(pixels))


@dataclass(frozen=True)
class Rendering:
    """What a data set's images need beyond Pillow's conversion to RGB. Opaque 8-bit ones need nothing."""

    scale: Scale | None = None
    background: Colour | None = None  # What transparent pixels are laid on.
    is_plain: bool = True  # Whether Pillow gives all the values of every file with no help.

    def scaled(self, file: Path) -> Image.Image:
        """The upright image in 8 bits, with any transparency that it has."""
        with opened(file) as image:
            if self.scale and (deep := deep_image(file, image)):
                return self.scale.applied_to(deep)
            upright = ImageOps.exif_transpose(image)
            return upright.convert("RGBA" if upright.has_transparency_data else "RGB")

    def rgb(self, file: Path) -> Image.Image:
        image = self.scaled(file)
        if self.background and image.mode == "RGBA":
            image = Image.alpha_composite(Image.new("RGBA", image.size, self.background), image)
        return image if image.mode == "RGB" else image.convert("RGB")

    @property
    def reading(self) -> dict[str, Any]:
        """What a study records of this: the numbers, and the steps in words for an export's user."""
        numbers: dict[str, Any] = {}
        if self.scale:
            numbers["scale"] = {"low": self.scale.low, "high": self.scale.high}
        if self.background:
            numbers["background"] = [*self.background]
        return numbers | {"decoding": self.steps}

    @property
    def steps(self) -> list[str]:
        """The steps of `rgb` in words, each with the Python that takes it."""
        steps = []
        if scale := self.scale:
            shift = f"x - {scale.low!r}" if scale.low >= 0 else f"x + {-scale.low!r}"
            steps.append(
                "If it has more than 8 bits (its mode starts with I or F), put it on the study's scale: "
                f"`x = numpy.nan_to_num(numpy.asarray(image, 'float64'), nan={scale.low!r}); "
                f"image = Image.fromarray((({shift}) * 256 / {scale.high - scale.low!r})"
                ".clip(0, 255).astype('uint8'))`."
            )
        if scale and not self.is_plain:
            alpha = f" Alpha of 16 bits is not on it, but becomes alpha * 256 // {scale.opaque + 1}."
            steps.append(
                "Pillow does not give the true values of all such files: not of 16-bit colours or alpha, "
                "nor of rare kinds of TIFF. Read their upright grey or RGB values with tifffile or OpenCV "
                "(IMREAD_UNCHANGED, which gives BGR), and put those on the scale in place of `image`."
                + alpha
                * bool(self.background)
            )
        if self.background:
            steps.append(
                "Lay its transparent pixels on the study's background: `image = Image.alpha_composite("
                f"Image.new('RGBA', image.size, {self.background}), image.convert('RGBA'))`."
            )
        return steps
