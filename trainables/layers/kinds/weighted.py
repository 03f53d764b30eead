"""The layers that are pruned: linear, convolutional and recurrent ones."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from trainables.layers.kinds.base import Cuts, LayerKind, Side, tensors_with
from trainables.runtime.torch_internals import convolve

Sizes = Sequence[int]


class WeightedKind(LayerKind):
    """A layer with one row of weights for each unit. Its methods take and give weights as such rows."""

    def follows_its_inputs(self, layer: Any) -> bool:
        return False

    def masked_names(self, layer: Any) -> list[str]:
        return [name for name, _ in layer.named_parameters(recurse=False) if name in ("weight", "bias")]

    def swap_layout(self, layer: Any, weight: Tensor) -> Tensor:
        """Turn the layout in which the layer stores its weight into [units, inputs, ...], or back."""
        return weight

    def cuts(self, layer: Any, side: Side, kept: Tensor) -> Cuts:
        if side == "out":
            return super().cuts(layer, side, kept)
        columns = tensors_with(layer, 1, layer.weight.shape[1])
        return dict.fromkeys(columns, (1, self._of_one_part(layer, kept)))

    def apply(self, layer: Any, x: Tensor, rows: Tensor, bias: Tensor | None, like: Sizes) -> Tensor:
        """What the layer would give with other weights. `like` is the shape that it gave with its own."""
        raise NotImplementedError

    def weight_gradient(self, layer: Any, x: Tensor, shape: Sizes, above: Tensor) -> Tensor:
        """The gradient for weight rows of that `shape`, from the input and the gradient `above` the layer."""
        with torch.enable_grad():
            rows = x.new_zeros(shape, requires_grad=True)
            return torch.autograd.grad(self.apply(layer, x, rows, None, above.shape), rows, above)[0]

    def input_gradient(self, layer: Any, shape: Sizes, rows: Tensor, above: Tensor) -> Tensor:
        """The gradient for inputs of that `shape`, which is the transposed layer applied to `above`."""
        x = above.new_zeros(shape, requires_grad=True)
        outputs = self.apply(layer, x, rows, None, above.shape)
        return torch.autograd.grad(outputs, x, above, create_graph=True)[0]

    def _of_one_part(self, layer: Any, kept: Tensor) -> Tensor:
        """The kept positions of the first group, since all groups share the weight's second axis."""
        return kept[: len(kept) // self.equal_parts(layer)]


class LinearKind(WeightedKind):
    """`nn.Linear`, on vectors or on tokens."""

    unit_axis = -1

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        return (f"{side}_features",)

    def apply(self, layer: Any, x: Tensor, rows: Tensor, bias: Tensor | None, like: Sizes) -> Tensor:
        return functional.linear(x, rows, bias)

    def weight_gradient(self, layer: Any, x: Tensor, shape: Sizes, above: Tensor) -> Tensor:
        return above.flatten(0, -2).T @ x.flatten(0, -2)

    def input_gradient(self, layer: Any, shape: Sizes, rows: Tensor, above: Tensor) -> Tensor:
        return above @ rows


class TransposedLinearKind(LinearKind):
    """transformers' `Conv1D`, as in GPT-2: a linear layer that stores its weight as [inputs, units]."""

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        return ("nx",) if side == "in" else ("nf",)

    def swap_layout(self, layer: Any, weight: Tensor) -> Tensor:
        return weight.T

    def cuts(self, layer: Any, side: Side, kept: Tensor) -> Cuts:
        return (
            {"weight": (0, kept)} if side == "in" else super().cuts(layer, side, kept) | {"weight": (1, kept)}
        )


class _ChannelsKind(WeightedKind):
    """Plain, grouped and depthwise layers on channels."""

    def follows_its_inputs(self, layer: Any) -> bool:
        return 1 < layer.groups == layer.in_channels == layer.out_channels

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        depthwise = self.follows_its_inputs(layer)
        return ("out_channels", "in_channels", "groups") if depthwise else (f"{side}_channels",)

    def equal_parts(self, layer: Any) -> int:
        return 1 if self.follows_its_inputs(layer) else layer.groups


class ConvolutionKind(_ChannelsKind):
    """A convolution. PyTorch's two gradient functions are faster than autograd, but pad only with zeros."""

    def __init__(self, of_weight: Callable[..., Tensor], of_input: Callable[..., Tensor]) -> None:
        self._of_weight, self._of_input = of_weight, of_input

    def outputs_per_input(self, layer: Any) -> int:
        multiplies = 1 < layer.groups == layer.in_channels < layer.out_channels
        return layer.out_channels // layer.groups if multiplies else 0

    def apply(self, layer: Any, x: Tensor, rows: Tensor, bias: Tensor | None, like: Sizes) -> Tensor:
        return convolve(layer, x, rows, bias)

    def weight_gradient(self, layer: Any, x: Tensor, shape: Sizes, above: Tensor) -> Tensor:
        if isinstance(layer.padding, str) or layer.padding_mode != "zeros":
            return super().weight_gradient(layer, x, shape, above)
        return self._of_weight(x, shape, above, layer.stride, layer.padding, layer.dilation, layer.groups)

    def input_gradient(self, layer: Any, shape: Sizes, rows: Tensor, above: Tensor) -> Tensor:
        if isinstance(layer.padding, str):
            return super().input_gradient(layer, shape, rows, above)
        return self._of_input(shape, rows, above, layer.stride, layer.padding, layer.dilation, layer.groups)


class TransposedKind(_ChannelsKind):
    """A transposed convolution, which stores its weight as [inputs, units of one group, ...]."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function

    def swap_layout(self, layer: Any, weight: Tensor) -> Tensor:
        return weight.unflatten(0, (layer.groups, -1)).transpose(1, 2).flatten(0, 1)

    def cuts(self, layer: Any, side: Side, kept: Tensor) -> Cuts:
        if side == "in":
            return {"weight": (0, kept)}
        cuts = super().cuts(layer, side, kept)
        if not self.follows_its_inputs(layer):
            cuts["weight"] = 1, self._of_one_part(layer, kept)
        return cuts

    def apply(self, layer: Any, x: Tensor, rows: Tensor, bias: Tensor | None, like: Sizes) -> Tensor:
        # The caller's `output_size` may have overruled the layer's own output padding.
        axes = zip(x.shape[2:], layer.stride, layer.padding, layer.dilation, layer.kernel_size, strict=True)
        least = [(n - 1) * step - 2 * pad + gap * (kernel - 1) + 1 for n, step, pad, gap, kernel in axes]
        extra = [size - unpadded for size, unpadded in zip(like[2:], least, strict=True)]
        weight = self.swap_layout(layer, rows)
        return self._function(
            x, weight, bias, layer.stride, layer.padding, extra, layer.groups, layer.dilation
        )


class RecurrentKind(LayerKind):
    """An RNN, LSTM or GRU, or one cell of them. It is masked, and keeps its widths."""

    def masked_names(self, layer: Any) -> list[str]:
        return [
            name for name, _ in layer.named_parameters(recurse=False) if name.startswith(("weight", "bias"))
        ]
