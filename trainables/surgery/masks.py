"""Masks over the weights and biases of linear, convolutional and recurrent layers."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.finding import masked_layers
from trainables.layers.kinds.registry import kind_of, weighted_kind

Masks = dict[str, Tensor]  # By parameter name: 1 keeps a weight, 0 masks it.

_LAYER_FLOOR = 0.001  # Of all weights that are kept.


def prunable(model: nn.Module) -> dict[str, nn.Parameter]:
    """A parameter that layers share is listed once."""
    names: dict[nn.Parameter, str] = {}
    for layer_name, layer in masked_layers(model).items():
        for name in kind_of(layer).masked_names(layer):
            names.setdefault(layer.get_parameter(name), f"{layer_name}.{name}")
    return {name: parameter for parameter, name in names.items()}


def is_weight(name: str) -> bool:
    """And no bias."""
    return name.rpartition(".")[2].startswith("weight")


def flattened(model: nn.Module) -> Tensor:
    """θ: every prunable parameter in one vector. Scores are laid out the same way."""
    return torch.cat([parameter.detach().flatten() for parameter in prunable(model).values()])


@dataclass(frozen=True)
class Prices:
    """What a masked model's size is made of."""

    each: dict[str, int]  # By parameter name: what one of its entries adds. Ignored layers are not here.
    fixed: int  # What no mask can remove.

    @property
    def least(self) -> int:
        """The size with one weight left in each layer."""
        return self.fixed + sum(price for name, price in self.each.items() if is_weight(name))

    def without(self, parameters: Mapping[str, Tensor]) -> "Prices":
        """For masks that leave these whole."""
        fixed = self.fixed + sum(self.each.get(name, 0) * each.numel() for name, each in parameters.items())
        return Prices({name: price for name, price in self.each.items() if name not in parameters}, fixed)


def by_parameter(model: nn.Module, scores: Tensor) -> dict[str, Tensor]:
    """A vector laid out as θ, in flat pieces."""
    parameters = prunable(model)
    return dict(zip(parameters, scores.split([p.numel() for p in parameters.values()]), strict=True))


def from_unit_rows(model: nn.Module, by_layer: Mapping[str, Tensor]) -> Tensor:
    """θ's scores, from each weighted layer's as `unit_rows`. What is not among them scores highest."""
    scores = []
    for name, parameter in prunable(model).items():
        owner, _, part = name.rpartition(".")
        if owner not in by_layer:
            scores.append(torch.full_like(parameter, torch.inf, dtype=torch.float64))
        elif part == "weight":
            layer = model.get_submodule(owner)
            scores.append(weighted_kind(layer).swap_layout(layer, by_layer[owner]))
        else:  # A bias stays for as long as any of its unit's weights does.
            scores.append(by_layer[owner].flatten(1).amax(1))
    return torch.cat([each.flatten().double() for each in scores])


def mask_rows(layer: Any, name: str, masks: Masks) -> Tensor:
    """A weighted layer's mask as `unit_rows`, true for what stays."""
    mask = masks.get(f"{name}.weight", torch.ones_like(layer.weight))
    return weighted_kind(layer).swap_layout(layer, mask) > 0


def best_masks(
    model: nn.Module, scores: Tensor, prices: Prices, allowed: int, by_layer: bool = False
) -> Masks:
    """Keep the highest scores that `allowed` pays for, and always each layer's best weights."""
    parts = {name: part for name, part in by_parameter(model, scores).items() if name in prices.each}
    sizes = [len(part) for part in parts.values()]
    priority = torch.cat(list(parts.values())).double()
    if by_layer:
        layer_sizes: Counter[str] = Counter()
        for name, part in parts.items():
            layer_sizes[name.rpartition(".")[0]] += len(part)
        for part in priority.split(list(layer_sizes.values())):
            places = torch.arange(len(part), dtype=part.dtype, device=part.device)
            part[part.argsort(descending=True, stable=True)] = -(places + 0.5) / len(part)

    room = allowed - prices.fixed
    share = min(1, room / sum(prices.each[name] * len(part) for name, part in parts.items()))
    for name, part in zip(parts, priority.split(sizes), strict=True):
        if is_weight(name):
            _protect(part, int(share * min(len(part), _LAYER_FLOOR * len(priority))))

    if set(prices.each.values()) == {1}:
        kept = _highest(priority, room)
    else:
        kept = _affordable(priority, [prices.each[name] for name in parts], sizes, room)
    parameters = prunable(model)
    return {
        name: part.view_as(parameters[name]).to(parameters[name])
        for name, part in zip(parts, kept.split(sizes), strict=True)
    }


def _protect(priority: Tensor, count: int) -> None:
    """A layer of small weights, such as a new head on a pretrained network, would lose nearly all of them."""
    best = priority.argmax()
    priority[_highest(priority, count)] = torch.finfo(priority.dtype).max
    priority[best] = torch.inf  # First of all, in case the room does not pay for every layer's floor.


def _highest(values: Tensor, count: int) -> Tensor:
    """Marks what a stable sort would put first, without sorting."""
    count = min(count, len(values))
    if count <= 0:
        return torch.zeros_like(values, dtype=torch.bool)
    on_cpu = values.device.type == "cpu"  # There, NumPy's selection is the faster one.
    lowest = float(np.partition(values.numpy(), -count)[-count] if on_cpu else values.topk(count).values[-1])
    kept = values > lowest
    kept[(values == lowest).nonzero().flatten()[: count - int(kept.count_nonzero())]] = True
    return kept


def _affordable(priority: Tensor, prices: list[int], sizes: list[int], room: int) -> Tensor:
    """Marks the longest start of a stable sort that `room` pays for, without sorting any indices."""
    values, ends = priority.cpu().numpy(), np.cumsum(sizes)
    parts = list(zip(prices, np.split(values, ends[:-1]), strict=True))
    ranked = {
        price: np.sort(np.concatenate([p for own, p in parts if own == price])) for price in set(prices)
    }

    def left_after(lowest: float) -> int:
        """Of the room, when all higher values are kept."""
        return room - sum(
            n * (len(each) - int(each.searchsorted(lowest, "right"))) for n, each in ranked.items()
        )

    places = ((each, bisect_left(each, 0, key=left_after)) for each in ranked.values())
    lowest = min(each[place] for each, place in places if place < len(each))
    kept, ties = values > lowest, np.flatnonzero(values == lowest)
    kept[ties[np.array(prices)[ends.searchsorted(ties, "right")].cumsum() <= left_after(lowest)]] = True
    return torch.from_numpy(kept).to(priority.device)


def overlap(first: Masks, second: Masks) -> float:
    """The share of the weights that `first` keeps which `second` keeps too (Redman et al., eq. 8)."""
    both = sum(int((mask * second[name]).count_nonzero()) for name, mask in first.items())
    return both / sum(int(mask.count_nonzero()) for mask in first.values())


@torch.no_grad()
def apply_masks(model: nn.Module, masks: Masks) -> None:
    for name, mask in masks.items():
        model.get_parameter(name).mul_(mask)
