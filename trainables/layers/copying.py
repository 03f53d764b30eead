"""Copying a model, or weights into it."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from trainables.layers.kinds.registry import BatchNorm
from trainables.layers.number_types import ModuleT, widened


def copied(model: ModuleT) -> ModuleT:
    """A deep copy, also of a model that holds a computed tensor, such as an activation of its last call."""
    with _DetachingCopies():
        return copy.deepcopy(model)


class _DetachingCopies(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def load_into(model: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """Load weights through the model's own state dict, whose version marks some layers insist on."""
    state = model.state_dict()
    state.update(weights)
    model.load_state_dict(state)


def scoring_copy(model: nn.Module) -> nn.Module:
    """A copy that normalises by the batch, as in training, but without dropout's noise."""
    twin = widened(copied(model)).eval()
    for layer in twin.modules():
        if isinstance(layer, nn.RNNBase):  # cuDNN gives an RNN's gradients only in training mode.
            layer.dropout = 0
        if isinstance(layer, BatchNorm | nn.RNNBase):
            layer.train()
    return twin
