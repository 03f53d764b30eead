"""Context managers that run a model in some mode of PyTorch's, and then restore the one before."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from trainables.layers.number_types import ModuleT, widened_for_now
from trainables.layers.visits import is_causal_lm, layers_visiting


@contextmanager
def evaluating(model: nn.Module, shapes_only: bool = False) -> Iterator[None]:
    """Put the model in eval mode, with its half-precision tensors as float32, ready to be run.

    With `shapes_only`, no value matters, and a language model runs in its own types.
    """
    modes, widening = modes_of(model), widened_for_now(model)
    if is_causal_lm(model):
        widening = nullcontext() if shapes_only else layers_visiting(model)  # type: ignore[assignment]
    model.eval()
    try:
        with _without_fused_layers(), widening:
            yield
    finally:
        set_modes(model, modes)


def in_eval_mode(model: ModuleT) -> ModuleT:
    """Put the model in eval mode and return it, which a class that overrides `train` may forget to do."""
    model.eval()
    return model


def modes_of(model: nn.Module) -> dict[str, bool]:
    return {name: module.training for name, module in model.named_modules()}


def set_modes(model: nn.Module, modes: Mapping[str, bool]) -> None:
    """Give each named module its mode through `train`, which may do work, such as merging an adapter."""
    for name, module in model.named_modules():
        if module.training != modes.get(name, module.training):
            module.train(modes[name])


@contextmanager
def with_autograd() -> Iterator[None]:
    """Restore PyTorch's default modes, even inside `inference_mode`, `no_grad` or `autocast`."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


@contextmanager
def without_compiling() -> Iterator[None]:
    """Run compiled layers as they were written, since each new width would compile them again."""
    # The compiler takes seconds to import, and a model that uses it has done so.
    with torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext():
        yield


@contextmanager
def plain_attention() -> Iterator[None]:
    """Run attention as matrix products. The fused kernels hide their MACs, and have no second derivative."""
    with _without_fused_layers(), sdpa_kernel(SDPBackend.MATH):
        yield


@contextmanager
def _without_fused_layers() -> Iterator[None]:
    """Turn off the fast path on which transformer layers skip their children, or give them nested tensors."""
    fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fast)


@contextmanager
def recurrent_gradients(model: nn.Module) -> Iterator[None]:
    """Turn cuDNN off for a model with RNNs, since cuDNN refuses to differentiate them in eval mode."""
    enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = enabled and not any(
        isinstance(each, nn.RNNBase) for each in model.modules()
    )
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled
