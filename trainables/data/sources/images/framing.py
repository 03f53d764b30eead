"""How an image of any size becomes a square of pixels. Pillow is imported only once there is an image."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from PIL import Image


@dataclass(frozen=True)
class Framing:
    """Cuts out an image's central square, and resizes it to `size` pixels a side."""

    size: int

    @property
    def identity(self) -> str:
        """What the decoded pixels depend on, beside the files."""
        return str(self.size)

    @property
    def steps(self) -> str:
        """The framing in words, for an export's description."""
        return f"the central square, bilinear resize to {self.size}x{self.size}"

    def pixels(self, image: "Image.Image") -> np.ndarray:
        """The framed pixels of an RGB image, with the channels first."""
        from PIL import Image, ImageOps

        square = ImageOps.fit(image, (self.size, self.size), Image.Resampling.BILINEAR)
        return np.asarray(square).transpose(2, 0, 1)
