"""The steps from decoded photos to a model's inputs."""

import io
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from trainables.export.raw.steps import RawInputs


class RawPhotos(RawInputs):
    """Steps for RGB pixels with the channels last. If it `cuts` their central square, any size will do."""

    def __init__(self, normalization: dict[str, Any], example: Tensor, cuts: bool) -> None:
        super().__init__(normalization, example)
        self._size, self.free_axes = example.shape[-1], ("height", "width") if cuts else ()

    def forward(self, photos: Tensor) -> Tensor:
        pixels = photos.permute(0, 3, 1, 2).contiguous().float()
        return self._normalised(
            central_square(pixels, self._size) if self.free_axes else pixels, self._wanted
        )

    def held(self, inputs: Tensor) -> Tensor:
        return self._restored(inputs).round().byte().permute(0, 2, 3, 1).contiguous()

    def batches_of(self, stored: list[np.ndarray]) -> list[Tensor]:
        return [torch.tensor(_pixels_of(probe))[None] for probe in stored]

    @property
    def allowed_error(self) -> float:
        return float(1 / self.std.min())  # One level of a pixel.

    def of_other_sizes(self, held: Tensor) -> list[Tensor]:
        return [held[:2].repeat(1, 2, 1, 1), held[:2].repeat(1, 1, 3, 1)] if self.free_axes else []


def _pixels_of(probe: np.ndarray) -> np.ndarray:
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(probe.tobytes())))
    if image.mode.startswith("I;16"):  # A study with a scale stores its probes in 8 bits, so this had none.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    return np.asarray(image.convert("RGB"))


def central_square(photos: Tensor, size: int) -> Tensor:
    """Cut and resize the central square of float photos, channels first, as Pillow does in `Framing`.

    The pixels agree to one level in 255. PyTorch's and ONNX's own resizing would not do: they cannot start
    between two pixels, as Pillow's square often does.
    """
    rows, columns = (torch.arange(length) + 0.5 for length in photos.shape[2:])
    side = torch.minimum(rows[-1], columns[-1]) + 0.5
    narrowed = (photos @ _shares(columns, side, size).T + 0.5).floor()  # Pillow rounds after each pass.
    return (_shares(rows, side, size) @ narrowed + 0.5).floor()


def _shares(centres: Tensor, side: Tensor, size: int) -> Tensor:
    """For each new pixel along one axis, each old pixel's share in it: a triangle, widened to shrink."""
    step, margin = side / size, (centres[-1] + 0.5 - side) / 2
    new_centres = margin + (torch.arange(size) + 0.5) * step
    weights = (1 - (centres - new_centres[:, None]).abs() / step.clamp(min=1)).clamp(min=0)
    return weights / weights.sum(dim=1, keepdim=True)
