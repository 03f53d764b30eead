"""Counting a model's parameters and MACs, in the same way for every method."""

from collections import Counter
from typing import Any

import torch
from torch import nn
from torch.utils.flop_counter import flop_registry

from trainables.batches import Inputs, first_samples, forward, moved_to
from trainables.layer_kinds import weighted_kind
from trainables.layers import device_of, evaluating, plain_attention, trace, weighted_layers
from trainables.torch_internals import OperatorWatcher


class MacCounter(OperatorWatcher):
    """Counts by torch's own formulas. Its FlopCounterMode tracks modules too, which breaks autograd.grad."""

    def __init__(self) -> None:
        super().__init__()
        self.macs = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if formula := flop_registry.get(func.overloadpacket):
            self.macs += formula(*args, **(kwargs or {}), out_val=result) // 2
        return result


def count_params(model: nn.Module, masked: bool = False) -> int:
    return sum(int(values.count_nonzero()) if masked else values.numel() for values in model.parameters())


def layer_widths(model: nn.Module, masked: bool) -> dict[str, float]:
    """Each layer's units. In a masked model, as many as its non-zero weights would fill."""
    return {
        name: round(int(layer.weight.count_nonzero()) / layer.weight[0].numel(), 3)
        if masked
        else len(layer.weight)
        for name, layer in weighted_layers(model).items()
    }


def count_macs(model: nn.Module, example: Inputs, masked: bool = False) -> int:
    """For one input. With `masked`, products with a zero weight are left out."""
    with evaluating(model), torch.no_grad(), plain_attention(), MacCounter() as counter:
        forward(model, moved_to(first_samples(example, 1), device_of(model)))
    if not masked:
        return counter.macs
    layers = weighted_layers(model)
    skipped = (
        uses * int((layers[name].weight == 0).sum()) for name, uses in weight_uses(model, example).items()
    )
    return counter.macs - sum(skipped)


def weight_uses(model: nn.Module, example: Inputs) -> Counter[str]:
    """How many products each weight of a layer takes part in, for one input."""
    layers = weighted_layers(model)
    uses: Counter[str] = Counter()
    for call in trace(model, example):
        if (layer := layers.get(call.name)) is not None:
            uses[call.name] += weighted_kind(layer).macs_a_weight(layer, call.output_shape)
    return uses
