"""Random flips and crops, for a whole batch at once."""

import torch
from torch import Tensor
from torch.nn import functional

from trainables.runtime.devices import sent


def augment(images: Tensor, flip: bool, crop: int, generator: torch.Generator) -> Tensor:
    """Mirror half of the images, and shift each by up to `crop` pixels either way, filling in zeros."""
    count, _, height, width = images.shape
    top, left = torch.randint(2 * crop + 1, (2, count, 1), generator=generator)
    rows, columns = top + torch.arange(height), left + torch.arange(width)
    if flip:
        columns = torch.where(torch.rand(count, 1, generator=generator) < 0.5, columns.flip(1), columns)
    padded = functional.pad(images, (crop,) * 4).permute(0, 2, 3, 1)
    places = torch.arange(count)[:, None, None], rows[:, :, None], columns[:, None]
    return padded[tuple(sent(each, images.device) for each in places)].permute(0, 3, 1, 2)
