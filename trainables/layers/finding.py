"""Finding a model's layers, and lining values up with their units."""

from collections import Counter
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from trainables.layers.kinds.base import own_tensors
from trainables.layers.kinds.registry import BatchNorm, Weighted, has_weights, is_known, kind_of


def weighted_layers(model: nn.Module) -> dict[str, Weighted]:
    """The linear and convolutional layers, except those whose weight is computed from other tensors."""
    return {
        name: cast(Weighted, layer)
        for name, layer in model.named_modules()
        if has_weights(layer)
        and not is_parametrized(layer, "weight")
        and isinstance(layer.weight, nn.Parameter)
    }


def masked_layers(model: nn.Module) -> dict[str, nn.Module]:
    """The weighted layers and the recurrent ones."""
    weighted = weighted_layers(model)
    return {
        name: layer
        for name, layer in model.named_modules()
        if name in weighted or (not has_weights(layer) and kind_of(layer).masked_names(layer))
    }


def device_of(model: nn.Module) -> torch.device | None:
    return next((parameter.device for parameter in model.parameters()), None)


def tied_layers(model: nn.Module) -> set[str]:
    """The layers that have a parameter in common with another."""
    own = {name: list(map(id, layer.parameters(recurse=False))) for name, layer in model.named_modules()}
    owners = Counter(parameter for parameters in own.values() for parameter in parameters)
    return {name for name, parameters in own.items() if any(owners[each] > 1 for each in parameters)}


def free_vectors(model: nn.Module) -> dict[str, tuple[Tensor, int]]:
    """The parameters and buffers that extend along one axis and belong to no known layer, with that axis."""
    tensors = [(layer, *each) for path, layer in model.named_modules() for each in own_tensors(layer, path)]
    owners = Counter(id(tensor) for *_, tensor in tensors)
    return {
        name: (tensor, tensor.shape.index(tensor.numel()))
        for layer, name, tensor in tensors
        if tensor.is_floating_point() and 1 < tensor.numel() == max(tensor.shape)
        if owners[id(tensor)] == 1 and not is_known(layer)
    }


def batch_norms(model: nn.Module) -> dict[str, BatchNorm]:
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, BatchNorm)}


def unit_axis(layer: nn.Module) -> int:
    """The axis of the units in a layer's inputs and outputs. A linear layer may work on tokens."""
    return kind_of(layer).unit_axis


def per_unit(values: Tensor, like: Tensor, axis: int = 1) -> Tensor:
    """Shape one value per unit so that it broadcasts over the activations `like`."""
    return values if axis == -1 else values.view(-1, *[1] * (like.dim() - 2))


def affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, axis: int) -> Tensor:
    x = x if weight is None else x * per_unit(weight, x, axis)
    return x if bias is None else x + per_unit(bias, x, axis)


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per unit so that it broadcasts over the weights `like`."""
    return values.view(-1, *[1] * (like.dim() - 1))
