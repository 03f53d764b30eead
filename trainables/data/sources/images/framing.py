"""How an image of any size becomes a square of pixels. Pillow is imported only once there is an image."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from search_spaces.errors import InputError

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


@dataclass(frozen=True)
class ProcessorFraming(Framing):
    """Resizes and crops an image with a Hugging Face model's own image processor."""

    processor: Any

    @classmethod
    def of(cls, processor: Any) -> "ProcessorFraming":
        from PIL import Image

        shapes = {cls(0, processor).pixels(Image.new("RGB", size)).shape for size in ((64, 48), (48, 64))}
        channels, height, width = shapes.pop()
        if shapes or height != width or channels != 3:
            raise InputError(
                "model: its image settings do not give colour squares of one size. Set data.image_size."
            )
        return cls(height, processor)

    @property
    def identity(self) -> str:
        return self.processor.to_json_string()

    @property
    def steps(self) -> str:
        settings = self.processor.to_dict()
        own = [f"{key} {settings[key]}" for key in ("size", "crop_pct", "resample") if settings.get(key)]
        own += [f"crop_size {settings.get('crop_size')}"] * bool(settings.get("do_center_crop"))
        return f"{self.size}x{self.size} by transformers' {type(self.processor).__name__} ({', '.join(own)})"

    def pixels(self, image: "Image.Image") -> np.ndarray:
        (values,) = self.processor(image, do_rescale=False, do_normalize=False)["pixel_values"]
        return np.asarray(values).round().astype(np.uint8)
