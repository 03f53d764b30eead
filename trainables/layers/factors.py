"""A layer as two thinner ones in a row, both of PyTorch's own classes.

A convolution's form says how many of its kernel's axes the first factor takes. The second takes the others.
So a k×k layer becomes 1×1 then k×k in form 0, k×1 then 1×k in form 1, and k×k then 1×1 in form 2.
A linear layer has no kernel, and so only form 0.
"""

import math
from typing import Any, NamedTuple

from torch import nn

PLAIN_CLASSES = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)


class Split(NamedTuple):
    """How a layer is factorised. The rank is the number of units between the two factors."""

    form: int
    rank: int


def plain_class(layer: nn.Module) -> Any:
    """The class of PyTorch's that the layer's factors would have, or None if it can have none."""
    return next((each for each in PLAIN_CLASSES if isinstance(layer, each)), None)


def kernel_of(layer: nn.Module) -> tuple[int, ...]:
    return getattr(layer, "kernel_size", ())


def forms_of(layer: nn.Module) -> list[int]:
    """The forms that differ. The first factor always takes an axis of size 1 that is next in line."""
    kernel = kernel_of(layer)
    return [*(axis for axis, size in enumerate(kernel) if size > 1), len(kernel)]


def weights_a_rank(layer: Any, form: int) -> tuple[int, int]:
    """How many weights each rank gives the first factor, and the second."""
    (outputs, inputs), kernel = layer.weight.shape[:2], kernel_of(layer)
    return inputs * math.prod(kernel[:form]), outputs * math.prod(kernel[form:])


def split_of(factors: Any) -> Split:
    """The split that `empty_factors` has made these factors with."""
    return Split(forms_of(factors[1])[0], len(factors[0].weight))


def empty_factors(layer: Any, split: Split) -> nn.Sequential:
    """Two layers of zeros that can stand for `layer`. The second has a bias, to make up for the mean."""
    kind, (outputs, inputs) = plain_class(layer), layer.weight.shape[:2]
    axes, like = range(len(kernel_of(layer))), {"dtype": layer.weight.dtype, "device": "meta"}
    factors = nn.Sequential(
        kind(inputs, split.rank, bias=False, **_geometry(layer, axes[: split.form]), **like),
        kind(split.rank, outputs, **_geometry(layer, axes[split.form :]), **like),
    ).to_empty(device=layer.weight.device)
    for parameter in factors.parameters():
        nn.init.zeros_(parameter)
    return factors.requires_grad_(layer.weight.requires_grad).train(layer.training)


def _geometry(layer: Any, axes: range) -> dict[str, Any]:
    """The arguments of a convolution that is as `layer` along these axes, and leaves the others alone."""

    def along(values: Any, neutral: int) -> Any:
        if isinstance(values, str):  # A padding such as "same" suits both factors.
            return values
        return tuple(each if axis in axes else neutral for axis, each in enumerate(values))

    if not kernel_of(layer):
        return {}
    sizes = {name: along(getattr(layer, name), 1) for name in ("kernel_size", "stride", "dilation")}
    return sizes | {
        "padding": along(layer.padding, 0),
        "padding_mode": layer.padding_mode if axes else "zeros",
    }
