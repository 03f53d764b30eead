"""All that we use of PyTorch without a public name.

tests/trainables/runtime/test_torch_internals.py tests each use, and so names what an upgrade has changed.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import checkpoint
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
    return 0 if tensor.is_inference() else tensor._version


def is_compiled(model: nn.Module) -> bool:
    return hasattr(model, "_orig_mod")


def uncompiled(function: Any) -> Any:
    """The function that `torch.compile` has wrapped, or else `function` itself."""
    is_wrapper = function.__globals__.get("__name__", "").startswith("torch._dynamo.")
    return getattr(function, "_torchdynamo_orig_callable", function) if is_wrapper else function


def remove_forward_hook(model: nn.Module, function: Callable[..., Any]) -> None:
    """Remove a hook by its function, since a copy of a model has the hooks but not their handles."""
    for number in [number for number, hook in model._forward_hooks.items() if hook is function]:
        del model._forward_hooks[number]


def forward_hooks(model: nn.Module) -> list[Callable[..., Any]]:
    return [*model._forward_hooks.values()]


def has_hooks(layer: nn.Module) -> bool:
    """Whether anything is hooked onto the layer's forward or backward pass."""
    return any(
        [layer._forward_pre_hooks, layer._forward_hooks, layer._backward_pre_hooks, layer._backward_hooks]
    )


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


class _WithoutCheckpoints:
    """While any thread is inside this context, `torch.utils.checkpoint` only calls the function it is given.

    A model may hold `checkpoint` under any name, so the two parts that it hands its work to are replaced.
    """

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        # Newer releases of PyTorch keep the first name only as a wrapper around the second.
        names = ("_checkpoint_without_reentrant_generator", "_checkpoint_without_reentrant_generator_impl")
        self._generators = {name: getattr(checkpoint, name) for name in names if hasattr(checkpoint, name)}

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                vars(checkpoint).update(dict.fromkeys(self._generators, _around_a_plain_call))
                checkpoint.CheckpointFunction.apply = staticmethod(_plain_call)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                vars(checkpoint).update(self._generators)
                del checkpoint.CheckpointFunction.apply  # The inherited one shows again.


def _plain_call(function: Callable[..., Any], _preserve_rng_state: bool, *arguments: Any) -> Any:
    return function(*arguments)


def _around_a_plain_call(*_: Any, **__: Any) -> Iterator[None]:
    yield


without_checkpoints = _WithoutCheckpoints()
