"""Baseline: mask the smallest weights."""

from torch import Tensor, nn

from search_spaces.methods import MagnitudeSettings
from trainables.methods.base import EpochMaskMethod
from trainables.surgery.masks import flattened


class Magnitude(EpochMaskMethod[MagnitudeSettings]):
    def scores(self, model: nn.Module) -> Tensor:
        return flattened(model).abs()
