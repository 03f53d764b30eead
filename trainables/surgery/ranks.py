"""The ways in which each layer can be factorised, and how much of the model's size each saves."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from trainables.layers.counting import count_params
from trainables.layers.factors import PLAIN_CLASSES, Split, weights_a_rank
from trainables.surgery.costs import Cost
from trainables.surgery.discovery.factorable import Uses


@dataclass(frozen=True)
class Choice:
    """One way to factorise a layer."""

    split: Split
    saved: int
    full_rank: int  # The rank at which this form would lose nothing.


def rank_choices(model: nn.Module, cost: Cost) -> dict[str, list[Choice]]:
    """The choices for each layer, at the widths that it has now. A layer without any is left out."""
    layers = dict(model.named_modules())
    found = {
        name: _choices(name, layer, uses, cost)
        for name, uses in cost.structure.factorable.layers.items()
        if isinstance(layer := layers.get(name), PLAIN_CLASSES)  # It may have been replaced, or dropped.
    }
    return {name: choices for name, choices in found.items() if choices}


def most_saved(model: nn.Module, cost: Cost) -> dict[str, int]:
    """What each layer saves at its lowest rank."""
    return {name: max(each.saved for each in own) for name, own in rank_choices(model, cost).items()}


def highest_rank(layer: Any, uses: Uses, form: int) -> int:
    """The highest rank at which the factors have fewer weights and fewer MACs than the layer."""
    weights, (first, second) = layer.weight.numel(), weights_a_rank(layer, form)
    by_macs = (uses.whole * weights - 1) // max(uses.macs(form, first, second), 1)
    return min((weights - 1) // (first + second), by_macs)


def _choices(name: str, layer: Any, uses: Uses, cost: Cost) -> list[Choice]:
    whole = cost.of_layer(name, layer, count_params(layer), uses.whole * layer.weight.numel())
    choices = []
    for form in uses.of_factors:
        first, second = weights_a_rank(layer, form)
        for rank in cost.ranks_up_to(highest_rank(layer, uses, form)):
            params, macs = rank * (first + second) + len(layer.weight), rank * uses.macs(form, first, second)
            saved = whole - cost.of_factors(name, form, params, macs)
            choices += [Choice(Split(form, rank), saved, min(first, second))] * (saved > 0)
    return choices
