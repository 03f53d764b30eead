"""Norms and activations with one entry for each unit in each of their tensors."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from trainables.layers.kinds.base import LayerKind, Side

_STATISTICS = {"weight", "bias", "running_mean", "running_var"}


class PerUnitKind(LayerKind):
    """A layer with one entry for each unit, which loses the units that its input loses."""

    def __init__(self, width_name: str) -> None:
        self._width_name = width_name

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        return (self._width_name,)


class GroupNormKind(PerUnitKind):
    """`nn.GroupNorm`, whose groups must all keep as many channels."""

    mixes_units_in = staticmethod(functional.group_norm)

    def equal_parts(self, layer: Any) -> int:
        return layer.num_groups


class LastAxisNormKind(PerUnitKind):
    """`nn.LayerNorm` and `nn.RMSNorm`, whose units lie on the last axis."""

    unit_axis = -1

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__("normalized_shape")
        self.mixes_units_in = function


class FrozenNormKind(PerUnitKind):
    """A BatchNorm whose tensors are all buffers. torchvision, timm and others each have a class for it."""

    @staticmethod
    def describes(layer: nn.Module) -> bool:
        return {name for name, _ in layer.named_buffers(recurse=False)} >= _STATISTICS

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        return tuple(name for name in super().width_names(layer, side) if hasattr(layer, name))

    def width(self, layer: Any, side: Side) -> int:
        return len(layer.weight)
