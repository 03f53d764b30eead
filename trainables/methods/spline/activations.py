"""A model's pre-activations, whether its activations are modules, functions or tensor methods."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from trainables.layers.modes import evaluating
from trainables.runtime.batches import Inputs, Outputs, forward

Reading = TypeVar("Reading")

_ACTIVATIONS = {
    "relu",
    "leaky_relu",
    "relu6",
    "hardtanh",
    "elu",
    "gelu",
    "silu",
    "tanh",
    "hardswish",
    "prelu",
}


class _Listener(TorchFunctionMode):
    def __init__(self, hear: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._hear = hear

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "").removesuffix("_") in _ACTIVATIONS:
            self._hear(args[0])
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def read_pre_activations(
    model: nn.Module, inputs: Inputs, read: Callable[[Tensor], Reading]
) -> tuple[list[Reading], Outputs]:
    """What `read` makes of each activation's input, and the model's outputs. It must copy what it keeps."""
    readings: list[Reading] = []
    with evaluating(model), _Listener(lambda values: readings.append(read(values))):
        outputs = forward(model, inputs)
    return readings, outputs
