"""A Hugging Face image processor, taken apart by measuring it: its framing, and its scale for the colours.

Each family has settings of its own, so the settings are never trusted to say what a processor does.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from search_spaces.errors import InputError, first_sentence
from trainables.data.sources.images.framing import Framing

if TYPE_CHECKING:
    from PIL import Image

_COLOUR = (41, 130, 223)
_LEVEL_TOLERANCE = 0.02  # Of 255 levels. It allows for the processor's float32.
_OWN_PREPARATION = "Prepare the images with it in a data `factory`, or pass their tensors to `prune`."


@dataclass(frozen=True)
class MeasuredProcessor:
    """A processor that gives (x - mean) / std for RGB pixels from 0 to 1, perhaps turned into BGR."""

    own: Any
    mean: tuple[float, ...]
    std: tuple[float, ...]
    reverses_channels: bool

    @classmethod
    def of(cls, own: Any) -> "MeasuredProcessor":
        """Measure it on images of one colour. Raises InputError if it does anything else to their values."""
        black, white, coloured = (_response(own, colour) for colour in ((0, 0, 0), (255, 255, 255), _COLOUR))
        for reverses, order in ((False, slice(None)), (True, slice(None, None, -1))):
            gain = (white - black)[order]
            if gain.all() and np.allclose(
                255 * (coloured - black)[order] / gain, _COLOUR, 0, _LEVEL_TOLERANCE
            ):
                return cls(own, *_exact_values(own, -black[order] / gain, 1 / gain), reverses)
        raise _cannot_be_followed("it does more to the colours than scale them")

    def pixels(self, image: "Image.Image") -> np.ndarray:
        """The RGB pixels, channels first, that the scale turns into the processor's values for this image."""
        values = _values(self.own, image)[:: -1 if self.reverses_channels else 1]
        mean, std = (np.array(each, np.float32).reshape(-1, 1, 1) for each in (self.mean, self.std))
        levels = 255 * (values * std + mean)
        pixels = levels.round().clip(0, 255)
        if not np.abs(levels - pixels).max() <= _LEVEL_TOLERANCE:
            raise _cannot_be_followed("its values are not those of 8-bit pixels")
        return pixels.astype(np.uint8)


@dataclass(frozen=True)
class ProcessorFraming(Framing):
    """Resizes and crops an image with a Hugging Face model's own image processor."""

    processor: MeasuredProcessor

    @classmethod
    def of(cls, processor: MeasuredProcessor) -> "ProcessorFraming":
        shapes = {processor.pixels(_plain_image(size)).shape for size in ((64, 48), (48, 64))}
        _, height, width = shapes.pop()
        if shapes or height != width:
            raise InputError(
                "model: its image settings do not give colour squares of one size. Set data.image_size."
            )
        return cls(height, processor)

    @property
    def identity(self) -> str:
        return repr(replace(self.processor, own=self.processor.own.to_json_string()))

    @property
    def steps(self) -> str:
        settings, kind = self.processor.own.to_dict(), type(self.processor.own).__name__
        keys = ("size", "crop_pct", "resample", "data_config")
        own = [f"{key} {settings[key]}" for key in keys if settings.get(key) is not None]
        own += [f"crop_size {settings.get('crop_size')}"] * bool(settings.get("do_center_crop"))
        return f"{self.size}x{self.size} by transformers' {kind} ({', '.join(own)})"

    def pixels(self, image: "Image.Image") -> np.ndarray:
        return self.processor.pixels(image)


def _plain_image(size: tuple[int, int], colour: Any = 0) -> "Image.Image":
    from PIL import Image  # A model that reads no images must load without Pillow.

    return Image.new("RGB", size, colour)


def _values(own: Any, image: "Image.Image") -> np.ndarray:
    return own(image, return_tensors="pt")["pixel_values"][0].float().numpy()


def _response(own: Any, colour: tuple[int, int, int]) -> np.ndarray:
    """The three values that a processor gives for a colour. They are read in the middle, since it may pad."""
    try:
        values = _values(own, _plain_image((64, 48), colour))
    except Exception as error:  # The processors have errors of many kinds.
        raise _cannot_be_followed(f"it fails on a colour image: {first_sentence(error)}") from None
    if values.ndim != 3 or len(values) != 3:
        raise _cannot_be_followed("it gives no image of three channels")
    return values[:, values.shape[1] // 2, values.shape[2] // 2].astype(np.float64)


def _exact_values(own: Any, mean: np.ndarray, std: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The measured values without float32's noise, since a study's data is known by a hash of them.

    The usual settings give them to the last digit, if they agree with the measurement.
    """
    with suppress(AttributeError, TypeError, ValueError):
        full = 255 * (own.rescale_factor if own.do_rescale else 1)
        stated = (own.image_mean, own.image_std) if own.do_normalize else (0.0, 1.0)
        stated_mean, stated_std = (np.array(each, np.float64).reshape(-1) / full for each in stated)
        if np.allclose(stated_mean, mean, atol=1e-6) and np.allclose(stated_std, std):
            return tuple(stated_mean.tolist()), tuple(stated_std.tolist())
    return tuple(round(each, 6) + 0.0 for each in mean.tolist()), tuple(float(f"{each:.6g}") for each in std)


def _cannot_be_followed(reason: str) -> InputError:
    return InputError(
        f"model: its image processor's inputs cannot be reproduced ({reason}). {_OWN_PREPARATION}"
    )
