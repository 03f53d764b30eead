"""One adapter for each kind of layer: its widths, how it is cut, and what its weights cost.

Discovery, cutting, the proof and the counts ask `kind_of(layer)`, and know no layer's type themselves.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.grad import conv1d_input, conv1d_weight, conv2d_input, conv2d_weight

from trainables.torch_internals import convolve

Side = Literal["in", "out"]
Weighted = nn.Linear | nn.Conv1d | nn.Conv2d
BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d


class LayerKind:
    """A layer that we know nothing of. It has no width, so a group that reaches its tensors stays whole."""

    unit_axis = 1  # Where the units lie in its inputs and outputs.
    mixes_units_in: Callable[..., Tensor] | None = None  # A function in which one unit moves the others.

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        """The attributes that hold the layer's width on that side."""
        return ()

    def width(self, layer: Any, side: Side) -> int:
        width = getattr(layer, self.width_names(layer, side)[0])
        return width if isinstance(width, int) else width[0]

    def equal_parts(self, layer: Any) -> int:
        """Into how many it divides its units. Each must lose as many as the others."""
        return 1

    def follows_its_inputs(self, layer: Any) -> bool:
        """Whether each output is made of one input, so that it goes when that input does."""
        return True

    def ignores_width(self, layer: Any) -> bool:
        """Whether it has tensors, and yet takes any number of units."""
        return False

    def narrow(self, layer: Any, side: Side, kept: Tensor) -> tuple[int, Tensor]:
        """Set the new width. Returns the axis on which the tensors are cut, and the indices that stay."""
        for name in self.width_names(layer, side):
            old = getattr(layer, name)
            setattr(layer, name, len(kept) if isinstance(old, int) else (len(kept), *old[1:]))
        return (0 if side == "out" else 1), kept


class WeightedKind(LayerKind):
    """A layer with one row of weights for each unit. These are the layers that are pruned."""

    def follows_its_inputs(self, layer: Any) -> bool:
        return False

    def macs_a_weight(self, layer: Any, output_shape: tuple[int, ...]) -> int:
        """For one sample, in one call."""
        return math.prod(output_shape) // len(layer.weight)

    def apply(self, layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """What the layer would give with other weights."""
        raise NotImplementedError

    def weight_gradient(self, layer: Any, x: Tensor, shape: torch.Size, above: Tensor) -> Tensor:
        """Of weights of that shape, from the gradient `above` the layer."""
        raise NotImplementedError

    def input_gradient(self, layer: Any, shape: torch.Size, weight: Tensor, above: Tensor) -> Tensor:
        """Of inputs of that shape: the transposed layer."""
        raise NotImplementedError


class LinearKind(WeightedKind):
    """`nn.Linear`, on vectors or on tokens."""

    unit_axis = -1

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        return (f"{side}_features",)

    def apply(self, layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.linear(x, weight, bias)

    def weight_gradient(self, layer: Any, x: Tensor, shape: torch.Size, above: Tensor) -> Tensor:
        return above.flatten(0, -2).T @ x.flatten(0, -2)

    def input_gradient(self, layer: Any, shape: torch.Size, weight: Tensor, above: Tensor) -> Tensor:
        return above @ weight


class ConvolutionKind(WeightedKind):
    """Plain, grouped and depthwise convolutions."""

    def __init__(self, of_weight: Callable[..., Tensor], of_input: Callable[..., Tensor]) -> None:
        self._of_weight, self._of_input = of_weight, of_input

    def follows_its_inputs(self, layer: Any) -> bool:
        return 1 < layer.groups == layer.in_channels == layer.out_channels

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        depthwise = self.follows_its_inputs(layer)
        return ("out_channels", "in_channels", "groups") if depthwise else (f"{side}_channels",)

    def equal_parts(self, layer: Any) -> int:
        return 1 if self.follows_its_inputs(layer) else layer.groups

    def narrow(self, layer: Any, side: Side, kept: Tensor) -> tuple[int, Tensor]:
        axis, kept = super().narrow(layer, side, kept)
        # All groups share one set of columns in the weight.
        return axis, kept[: len(kept) // layer.groups] if side == "in" else kept

    def apply(self, layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return convolve(layer, x, weight, bias)

    def weight_gradient(self, layer: Any, x: Tensor, shape: torch.Size, above: Tensor) -> Tensor:
        if isinstance(layer.padding, str) or layer.padding_mode != "zeros":  # torch's own takes neither.
            with torch.enable_grad():
                weight = x.new_zeros(shape, requires_grad=True)
                return torch.autograd.grad(convolve(layer, x, weight, None), weight, above)[0]
        return self._of_weight(x, shape, above, layer.stride, layer.padding, layer.dilation, layer.groups)

    def input_gradient(self, layer: Any, shape: torch.Size, weight: Tensor, above: Tensor) -> Tensor:
        if isinstance(layer.padding, str):
            x = above.new_zeros(shape, requires_grad=True)
            return torch.autograd.grad(convolve(layer, x, weight, None), x, above, create_graph=True)[0]
        return self._of_input(shape, weight, above, layer.stride, layer.padding, layer.dilation, layer.groups)


class PerUnitKind(LayerKind):
    """A norm or an activation with one entry for each unit in each of its tensors."""

    def __init__(self, width_name: str) -> None:
        self._width_name = width_name

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        return (self._width_name,)


class GroupNormKind(PerUnitKind):
    """`nn.GroupNorm`."""

    mixes_units_in = staticmethod(functional.group_norm)

    def equal_parts(self, layer: Any) -> int:
        return layer.num_groups


class LayerNormKind(PerUnitKind):
    """`nn.LayerNorm`."""

    unit_axis = -1
    mixes_units_in = staticmethod(functional.layer_norm)


class PReluKind(PerUnitKind):
    """`nn.PReLU`, with a slope for each unit or one for all."""

    def ignores_width(self, layer: Any) -> bool:
        return layer.num_parameters == 1


KINDS: dict[type[nn.Module], LayerKind] = {
    nn.Linear: LinearKind(),
    nn.Conv1d: ConvolutionKind(conv1d_weight, conv1d_input),
    nn.Conv2d: ConvolutionKind(conv2d_weight, conv2d_input),
    nn.BatchNorm1d: PerUnitKind("num_features"),
    nn.BatchNorm2d: PerUnitKind("num_features"),
    nn.InstanceNorm1d: PerUnitKind("num_features"),
    nn.InstanceNorm2d: PerUnitKind("num_features"),
    nn.GroupNorm: GroupNormKind("num_channels"),
    nn.LayerNorm: LayerNormKind("normalized_shape"),
    nn.PReLU: PReluKind("num_parameters"),
}
_UNKNOWN = LayerKind()


def kind_of(layer: nn.Module) -> LayerKind:
    return next((KINDS[base] for base in type(layer).__mro__ if base in KINDS), _UNKNOWN)


def weighted_kind(layer: nn.Module) -> WeightedKind:
    kind = kind_of(layer)
    assert isinstance(kind, WeightedKind)
    return kind


def has_weights(layer: nn.Module) -> bool:
    return isinstance(kind_of(layer), WeightedKind)


class AddedLayer(nn.Module):
    """A kind of layer that one of our methods adds. A file holds its `stored_name`, not its module."""

    stored_name: str

    def as_stored(self) -> dict[str, Any]:
        """All but its state dict, as JSON."""
        raise NotImplementedError

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "AddedLayer":
        raise NotImplementedError
