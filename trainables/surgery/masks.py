"""Masks over the weights and biases of linear, convolutional and recurrent layers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.finding import masked_layers
from trainables.layers.kinds.registry import kind_of, weighted_kind
from trainables.layers.number_types import wide

Masks = dict[str, Tensor]  # By parameter name: true keeps a weight, false masks it.

_LAYER_FLOOR = 0.001  # Of all weights that are kept.
_DIGITS = 1 << 16  # The values of the 16 bits that `_affordable` settles in one pass.


def prunable(model: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters that a mask may cover, by name. One that layers share is listed once."""
    names: dict[nn.Parameter, str] = {}
    for layer_name, layer in masked_layers(model).items():
        for name in kind_of(layer).masked_names(layer):
            names.setdefault(layer.get_parameter(name), f"{layer_name}.{name}")
    return {name: parameter for parameter, name in names.items()}


def is_weight(name: str) -> bool:
    """True for a weight, false for a bias."""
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
        """The prices for masks that leave those parameters whole."""
        fixed = self.fixed + sum(self.each.get(name, 0) * each.numel() for name, each in parameters.items())
        return Prices({name: price for name, price in self.each.items() if name not in parameters}, fixed)


def by_parameter(model: nn.Module, scores: Tensor) -> dict[str, Tensor]:
    """Split a vector that is laid out as θ into a flat piece for each parameter."""
    parameters = prunable(model)
    return dict(zip(parameters, scores.split([p.numel() for p in parameters.values()]), strict=True))


def from_unit_rows(model: nn.Module, by_layer: Mapping[str, Tensor]) -> Tensor:
    """Join layers' scores, each as `unit_rows`, into scores for θ. Other layers score highest."""
    scores = []
    for name, parameter in prunable(model).items():
        owner, _, part = name.rpartition(".")
        if owner not in by_layer:
            scores.append(torch.full_like(parameter, torch.inf))
        elif part == "weight":
            layer = model.get_submodule(owner)
            scores.append(weighted_kind(layer).swap_layout(layer, by_layer[owner]).to(parameter.device))
        else:  # A bias stays for as long as any of its unit's weights does.
            scores.append(by_layer[owner].flatten(1).amax(1).to(parameter.device))
    return torch.cat([(each if each.is_floating_point() else each.double()).flatten() for each in scores])


def mask_rows(layer: Any, name: str, masks: Masks) -> Tensor:
    """A weighted layer's mask as `unit_rows`, true for what stays."""
    mask = masks.get(f"{name}.weight", torch.ones_like(layer.weight))
    return weighted_kind(layer).swap_layout(layer, mask) > 0


def best_masks(
    model: nn.Module, scores: Tensor, prices: Prices, allowed: int, by_layer: bool = False
) -> Masks:
    """Keep the highest scores that `allowed` pays for, and always each layer's best weights."""
    parts = {name: part for name, part in by_parameter(model, scores).items() if name in prices.each}
    rankings = dict(_by_place(parts)) if by_layer else {name: _Ranking(part) for name, part in parts.items()}

    room, total = allowed - prices.fixed, sum(map(len, parts.values()))
    share = min(1, room / sum(prices.each[name] * len(part) for name, part in parts.items()))
    for name in filter(is_weight, parts):
        rankings[name].protect(int(share * min(len(parts[name]), _LAYER_FLOOR * total)))

    kept = _affordable([*rankings.values()], [prices.each[name] for name in parts], room)
    parameters = prunable(model)
    return {
        name: torch.from_numpy(part).to(parameters[name].device).view_as(parameters[name])
        for name, part in zip(parts, kept, strict=True)
    }


@dataclass
class _Ranking:
    """How one parameter's entries rank. Their float64 priorities are made on demand, and never kept."""

    values: Tensor  # Their scores or, with `layer_size`, their places in the layer from the best one on.
    layer_size: int = 0
    protected: list[tuple[Any, float]] = field(default_factory=list)  # Positions, and their raised priority.

    def priorities(self) -> np.ndarray:
        # NumPy makes the copy, since the C library finds no new use for the aligned blocks that torch frees.
        priorities = wide(self.values.detach()).cpu().numpy().astype(np.float64)
        if self.layer_size:
            priorities = -(priorities + 0.5) / self.layer_size
        for positions, raised in self.protected:
            priorities[positions] = raised
        return priorities

    def protect(self, count: int) -> None:
        """Put the `count` best first. A layer of small weights, such as a new head, would lose most."""
        priorities = self.priorities()
        if count > 0:
            lowest = np.partition(priorities, -count)[-count]
            best = np.concatenate([np.flatnonzero(priorities > lowest), np.flatnonzero(priorities == lowest)])
            self.protected.append((best[:count].copy(), np.finfo(np.float64).max))
        # The very best comes first of all, in case the room does not pay for every layer's floor.
        self.protected.append((priorities.argmax(), np.inf))

    def keys(self) -> np.ndarray:
        """Integers that are in the same order as the priorities."""
        bits = (self.priorities() + 0.0).view(np.int64)  # Adding zero turns -0.0 into 0.0.
        return np.bitwise_xor(bits, np.iinfo(np.int64).max, out=bits, where=bits < 0)


def _by_place(parts: dict[str, Tensor]) -> Iterator[tuple[str, _Ranking]]:
    """Rank each entry by its place in its own layer, so that all layers keep the same share."""
    for _, of_layer in groupby(parts, lambda name: name.rpartition(".")[0]):
        sizes = {name: len(parts[name]) for name in of_layer}
        order = torch.cat([parts[name] for name in sizes]).argsort(descending=True, stable=True)
        places = torch.empty_like(order, dtype=torch.int32)
        places[order] = torch.arange(len(order), dtype=torch.int32, device=order.device)
        for name, own in zip(sizes, places.split([*sizes.values()]), strict=True):
            yield name, _Ranking(own, len(order))


def _affordable(rankings: Sequence[_Ranking], prices: Sequence[int], room: int) -> Iterator[np.ndarray]:
    """For each ranking, mark its entries in the longest start of a stable sort of all that `room` pays for.

    Nothing is sorted or joined. The key at which the room runs out is found digit by digit, from histograms.
    """
    lowest = np.iinfo(np.int64).min
    for shift in (48, 32, 16, 0):
        costs = np.zeros(_DIGITS + 1, np.int64)  # By digit. The last one counts all keys above the range.
        for ranking, price in zip(rankings, prices, strict=True):
            digits = ranking.keys() >> shift
            digits.clip(start := lowest >> shift, start + _DIGITS, out=digits)
            costs += price * np.bincount(digits - start, minlength=len(costs))
        above = costs.sum() - costs.cumsum()
        digit = int(np.count_nonzero(above[: _DIGITS - 1] > room))
        lowest += digit << shift

    room -= int(above[digit])
    for ranking, price in zip(rankings, prices, strict=True):
        keys = ranking.keys()
        kept, ties = keys > lowest, np.flatnonzero(keys == lowest)
        kept[ties[price * np.arange(1, len(ties) + 1) <= room]] = True
        room -= price * len(ties)
        yield kept


def overlap(first: Masks, second: Masks) -> float:
    """The share of the weights that `first` keeps which `second` keeps too (Redman et al., eq. 8)."""
    both = sum(int((mask * second[name]).count_nonzero()) for name, mask in first.items())
    return both / sum(int(mask.count_nonzero()) for mask in first.values())


@torch.no_grad()
def apply_masks(model: nn.Module, masks: Masks) -> None:
    for name, mask in masks.items():
        model.get_parameter(name).mul_(mask)
