"""All that we use of PyTorch without a public name.

tests/trainables/runtime/test_torch_internals.py tests each use, and so names what an upgrade has changed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode


class OperatorWatcher(TorchDispatchMode):
    """A subclass's `__torch_dispatch__` sees each operator that runs inside its `with` block."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing here is compiled, and the compiler takes seconds to import.


def convolve(layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Convolve `x` with the layer's stride and padding of any mode, but with other weights."""
    return layer._conv_forward(x, weight, bias)


def changes_in_place(tensor: Tensor) -> int:
    """A count that rises whenever the tensor is changed in place, as by `out += shortcut`."""
    return tensor._version


def is_compiled(model: nn.Module) -> bool:
    return hasattr(model, "_orig_mod")


def remove_forward_hook(model: nn.Module, function: Callable[..., Any]) -> None:
    """Remove a hook by its function, since a copy of a model has the hooks but not their handles."""
    for number in [number for number, hook in model._forward_hooks.items() if hook is function]:
        del model._forward_hooks[number]


def checks_metadata(operator: Any) -> bool:
    """True for the check of a tensor's device and type that torch.export records before each cast."""
    return operator is torch.ops.aten._assert_tensor_metadata.default


def empty_slots(layer: nn.Module) -> list[str]:
    """The parameters, buffers and children that are registered as None, as a missing bias is."""
    return [
        name for name, value in (layer._parameters | layer._buffers | layer._modules).items() if value is None
    ]


def named_arguments(operator: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a call that an `OperatorWatcher` sees, by name, with the defaults filled in."""
    defaults = {each.name: each.default_value for each in operator._schema.arguments}
    return defaults | dict(zip(defaults, args, strict=False)) | dict(kwargs)


def remove_load_hooks_of_utilities(layer: nn.Module) -> None:
    """Remove the load hooks that `spectral_norm` and `weight_norm` leave, which ask for lost tensors."""
    for number, wrapped in list(layer._load_state_dict_pre_hooks.items()):
        if getattr(wrapped, "hook", wrapped).__module__.startswith("torch.nn.utils."):
            del layer._load_state_dict_pre_hooks[number]
