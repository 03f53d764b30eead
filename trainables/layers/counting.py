"""Counting a model's parameters and MACs, in the same way for every method."""

from collections import Counter

import torch
from torch import nn

from trainables.layers.finding import device_of, weighted_layers
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.macs import MacCounter
from trainables.layers.modes import evaluating, plain_attention
from trainables.runtime.batches import Inputs, first_samples, forward, moved_to, sample_count


def count_params(model: nn.Module, masked: bool = False) -> int:
    return sum(int(values.count_nonzero()) if masked else values.numel() for values in model.parameters())


def layer_widths(model: nn.Module, masked: bool) -> dict[str, float]:
    """Each layer's units. In a masked model, as many as its non-zero weights would fill."""
    rows = {name: unit_rows(layer) for name, layer in weighted_layers(model).items()}
    return {
        name: round(int(each.count_nonzero()) / each[0].numel(), 3) if masked else len(each)
        for name, each in rows.items()
    }


def count_macs(model: nn.Module, example: Inputs, masked: bool = False) -> int:
    """The model's MACs for one input. With `masked`, products with a zero weight are left out."""
    counter = counted_pass(model, example)
    uses = _uses(model, counter) if masked else {}
    return counter.macs - sum(
        each * int((model.get_parameter(name) == 0).sum()) for name, each in uses.items()
    )


def weight_uses(model: nn.Module, example: Inputs) -> Counter[str]:
    """For each parameter, how many products each of its entries takes part in for one input."""
    return _uses(model, counted_pass(model, example))


def counted_pass(model: nn.Module, example: Inputs) -> MacCounter:
    """Run the model on one input, and return the counter of its products."""
    try:
        return _counted(model, first_samples(example, 1))
    except (IndexError, RuntimeError, ValueError):  # A `squeeze()` takes away the axis of a batch of one.
        counter = _counted(model, pair := first_samples(example, 2))
    counter.macs //= sample_count(pair)
    counter.by_weight = Counter(
        {name: macs // sample_count(pair) for name, macs in counter.by_weight.items()}
    )
    return counter


def _counted(model: nn.Module, inputs: Inputs) -> MacCounter:
    counter = MacCounter(model.named_parameters())
    with evaluating(model), torch.no_grad(), plain_attention(), counter:
        forward(model, moved_to(inputs, device_of(model)))
    return counter


def _uses(model: nn.Module, counter: MacCounter) -> Counter[str]:
    plain = {name: macs for name, macs in counter.by_weight.items() if name not in counter.reworked}
    return Counter({name: macs // model.get_parameter(name).numel() for name, macs in plain.items()})
