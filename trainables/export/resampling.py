"""The central square of photos of any size, in operators that an export can hold."""

import torch
from torch import Tensor


def central_square(photos: Tensor, size: int) -> Tensor:
    """Of floats with the channels first. The same pixels as `Framing` gets from Pillow, to one level in 255.

    PyTorch's and ONNX's own resizing cannot start between two pixels, as Pillow's square often does.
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
