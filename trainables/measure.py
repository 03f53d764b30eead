"""The one yardstick that every model is measured by."""

import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from trainables.data.dataset import Split
from trainables.layers import device_of, evaluating, plain_attention, trace, weighted_layers
from trainables.outcome import Diverged


class MacCounter(TorchDispatchMode):
    """Counts by torch's own formulas. Its FlopCounterMode tracks modules too, which breaks autograd.grad."""

    def __init__(self) -> None:
        super().__init__()
        self.macs = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing here is compiled, and the compiler takes seconds to import.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if formula := flop_registry.get(func.overloadpacket):
            self.macs += formula(*args, **(kwargs or {}), out_val=result) // 2
        return result


def accuracy(model: nn.Module, split: Split) -> float:
    correct = 0
    with evaluating(model), torch.no_grad():
        for inputs, labels in split.batches():
            logits = model(inputs)
            # argmax would turn NaN into a prediction, and so into a plausible accuracy.
            if not logits.isfinite().all():
                raise Diverged("the model's outputs reached NaN or infinity. Try a lower learning rate.")
            correct += int((logits.argmax(dim=1) == labels).sum())
    return correct / len(split)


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


def count_macs(model: nn.Module, example: Tensor, masked: bool = False) -> int:
    """For one input. With `masked`, products with a zero weight are left out."""
    with evaluating(model), torch.no_grad(), plain_attention(), MacCounter() as counter:
        model(example[:1].to(device_of(model)))
    if not masked:
        return counter.macs
    layers = weighted_layers(model)
    skipped = (
        uses * int((layers[name].weight == 0).sum()) for name, uses in weight_uses(model, example).items()
    )
    return counter.macs - sum(skipped)


def weight_uses(model: nn.Module, example: Tensor) -> Counter[str]:
    """How many products each weight of a layer takes part in, for one input."""
    layers = weighted_layers(model)
    uses: Counter[str] = Counter()
    for call in trace(model, example):
        if call.name in layers:
            uses[call.name] += math.prod(call.output_shape) // len(layers[call.name].weight)
    return uses
