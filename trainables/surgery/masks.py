"""Masks over the weights and biases of conv and linear layers."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from trainables.layers import weighted_layers

Masks = dict[str, Tensor]  # By parameter name: 1 keeps a weight, 0 masks it.


def prunable(model: nn.Module) -> dict[str, nn.Parameter]:
    return {
        f"{layer_name}.{name}": parameter
        for layer_name, layer in weighted_layers(model).items()
        for name, parameter in layer.named_parameters(recurse=False)
    }


def flattened(model: nn.Module) -> Tensor:
    """θ: every prunable parameter in one vector. Scores are laid out the same way."""
    return torch.cat([parameter.detach().flatten() for parameter in prunable(model).values()])


@dataclass(frozen=True)
class Prices:
    """What a masked model's size is made of."""

    each: dict[str, int]  # By parameter name: what one of its entries adds.
    fixed: int  # What no mask can remove.

    @property
    def least(self) -> int:
        """The size with one weight left in each layer."""
        return self.fixed + sum(price for name, price in self.each.items() if name.endswith(".weight"))


def best_masks(
    model: nn.Module, scores: Tensor, prices: Prices, allowed: int, by_layer: bool = False
) -> Masks:
    """Keep the highest scores that `allowed` pays for, and always each layer's best weight."""
    parameters = prunable(model)
    sizes = [parameter.numel() for parameter in parameters.values()]
    priority = scores.double().clone()
    if by_layer:
        layer_sizes = [
            sum(p.numel() for p in layer.parameters()) for layer in weighted_layers(model).values()
        ]
        for part in priority.split(layer_sizes):
            places = torch.arange(len(part), dtype=part.dtype)
            part[part.argsort(descending=True, stable=True)] = -(places + 0.5) / len(part)
    for name, part in zip(parameters, priority.split(sizes), strict=True):
        if name.endswith(".weight"):
            part[part.argmax()] = torch.inf

    order = priority.argsort(descending=True, stable=True)
    costs = torch.tensor([prices.each[name] for name in parameters]).repeat_interleave(torch.tensor(sizes))
    kept = torch.zeros(len(order))
    kept[order[costs[order].cumsum(0) <= allowed - prices.fixed]] = 1
    return {
        name: part.view_as(parameter).to(parameter)
        for (name, parameter), part in zip(parameters.items(), kept.split(sizes), strict=True)
    }


@torch.no_grad()
def apply_masks(model: nn.Module, masks: Masks) -> None:
    for name, mask in masks.items():
        model.get_parameter(name).mul_(mask)
