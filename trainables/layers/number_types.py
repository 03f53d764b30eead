"""A model keeps its own number types, and its half-precision tensors are float32 only while it runs.

Sums, fits and small updates need more than 16 bits, and many CPUs run the narrow types ten times slower.
Each tensor is widened in place, so the model is never held in both types. float64 stays as it is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

ModuleT = TypeVar("ModuleT", bound=nn.Module)

_NARROW = (torch.float16, torch.bfloat16)


def wide(values: Tensor) -> Tensor:
    """The values as float32 if they have half precision, and otherwise as they are."""
    return values.float() if values.dtype in _NARROW else values


def widen(model: nn.Module) -> Callable[[], None]:
    """Make the model's half-precision tensors float32. Returns a function that gives them their types back.

    That function goes by the tensors' names, so units may be cut in between.
    """
    own = {name: each.dtype for name, each in _tensors(model) if each.dtype in _NARROW}

    def convert(types: dict[str, torch.dtype]) -> None:
        for name, tensor in _tensors(model) if types else ():
            if name in types:
                tensor.grad, tensor.data = None, tensor.data.to(types[name])

    convert(dict.fromkeys(own, torch.float32))
    # The model's code may cast a layer's input to half precision itself.
    owners = {model.get_submodule(name.rpartition(".")[0]) for name in own}
    hooks = [layer.register_forward_pre_hook(_wide_inputs) for layer in owners]

    def narrow_again() -> None:
        convert(own)
        for hook in hooks:
            hook.remove()

    return narrow_again


@contextmanager
def widened_for_now(model: nn.Module) -> Iterator[None]:
    narrow_again = widen(model)
    try:
        yield
    finally:
        narrow_again()


def widened(model: ModuleT) -> ModuleT:
    """Widen a model for good, and return it. This is for a copy that is only run, and never handed on."""
    widen(model)
    return model


def _wide_inputs(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(wide(each) if isinstance(each, Tensor) else each for each in inputs)


def _tensors(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    return chain(model.named_parameters(), model.named_buffers())
