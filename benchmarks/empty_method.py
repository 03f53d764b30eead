"""A method that does as little as one can. Its trials are still measured, stored and tracked."""

from torch import Tensor, nn

import prunetune


class Empty(prunetune.UnitMethod):
    class Settings(prunetune.Settings):
        x: float = 0.5

    def score(self, model: nn.Module, layer: nn.Module) -> Tensor:
        return layer.get_parameter("bias")
