"""Keeping a mask's zeros while the user trains, with the same parameters and the same state dict.

A masked weight's gradient is zero, so that no norm, curvature or orthogonalisation sees it. Earlier momentum,
or an update that mixes entries, would still move it. So the zeros are also put back after each step of any
optimiser. Nothing runs in `forward`. Saved models hold this module's name, so it cannot move.
"""

import functools
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils.hooks import RemovableHandle

_HELD = "_held_masks"
_ALL_HELD: "weakref.WeakSet[HeldMasks]" = weakref.WeakSet()


class _Mask:
    """One parameter's mask, true where it is zero. It is also the hook on that parameter's gradient."""

    def __init__(self, zeros: Tensor) -> None:
        self.zeros = zeros

    def beside(self, tensor: Tensor) -> Tensor:
        self.zeros = self.zeros.to(tensor.device)
        return self.zeros

    def __call__(self, gradient: Tensor | None) -> Tensor | None:
        if gradient is None or gradient.is_sparse or gradient.shape != self.zeros.shape:
            return None
        return gradient.masked_fill(self.beside(gradient), 0)


class HeldMasks:
    """The masks of one layer. As an attribute of that layer, it is copied and pickled with it."""

    def __init__(self, layer: nn.Module, zeros: dict[str, Tensor]) -> None:
        on_load = layer.register_load_state_dict_post_hook(_zero_after_loading)
        self.__setstate__((layer, zeros, {name: getattr(layer, name) for name in zeros}, on_load))

    def __getstate__(self) -> tuple[Any, ...]:
        # The parameters come along, since a layer that is being copied has no attributes yet.
        zeros = {name: mask.zeros for name, mask in self._masks.items()}
        return self._layer(), zeros, self._parameters(), self._on_load

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        layer, zeros, parameters, self._on_load = state
        self._layer = weakref.ref(layer)  # A cycle would keep a deleted model's memory until a collection.
        self._masks = {name: _Mask(each) for name, each in zeros.items()}
        self._hooked: dict[str, tuple[Tensor, RemovableHandle]] = {}
        for name, parameter in parameters.items():
            self._hook(name, parameter)
        _watch_optimizers()
        _ALL_HELD.add(self)

    def _parameters(self) -> dict[str, nn.Parameter]:
        """The layer's masked parameters as they are, since `.to()` and loading may replace them."""
        layer = self._layer()
        return {
            name: each
            for name, each in (() if layer is None else layer.named_parameters(recurse=False))
            if name in self._masks and each.shape == self._masks[name].zeros.shape and not each.is_meta
        }

    def _hook(self, name: str, parameter: Tensor) -> None:
        if name in self._hooked:
            if self._hooked[name][0] is parameter:
                return
            self._hooked.pop(name)[1].remove()
        if parameter.is_leaf and not parameter.is_inference():
            trains = parameter.requires_grad  # A frozen parameter takes no hook, and may train later.
            self._hooked[name] = parameter, parameter.requires_grad_().register_hook(self._masks[name])
            parameter.requires_grad_(trains)

    @torch.no_grad()
    def zero_gradients(self, among: set[int]) -> None:
        for name, parameter in self._parameters().items():
            if id(parameter) in among and self._hooked.get(name, (None,))[0] is not parameter:
                self._hook(name, parameter)
                if parameter.grad is not None:
                    parameter.grad.masked_fill_(self._masks[name].beside(parameter), 0)

    @torch.no_grad()
    def zero_weights(self, among: set[int] | None = None) -> None:
        for name, parameter in self._parameters().items():
            if among is None or id(parameter) in among:
                parameter.masked_fill_(self._masks[name].beside(parameter), 0)

    @property
    def fits(self) -> bool:
        return self._parameters().keys() == self._masks.keys()

    def release(self) -> None:
        for handle in (self._on_load, *(handle for _, handle in self._hooked.values())):
            handle.remove()
        _ALL_HELD.discard(self)


def _zero_after_loading(layer: nn.Module, _: Any) -> None:
    if held := vars(layer).get(_HELD):
        held.zero_weights()


@functools.cache
def _watch_optimizers() -> None:
    """Hook all optimisers, once. A step touches only its own parameters, as others may be in a graph."""

    def stepped(optimizer: Optimizer) -> Iterator[tuple[HeldMasks, set[int]]]:
        if all_held := [*_ALL_HELD]:
            own = {id(each) for group in optimizer.param_groups for each in group["params"]}
            yield from ((held, own) for held in all_held)

    def before(optimizer: Optimizer, *_: Any) -> None:
        for held, own in stepped(optimizer):
            held.zero_gradients(own)

    def after(optimizer: Optimizer, *_: Any) -> None:
        for held, own in stepped(optimizer):
            held.zero_weights(own)

    register_optimizer_step_pre_hook(before)
    register_optimizer_step_post_hook(after)


def is_held(layer: nn.Module) -> bool:
    """Whether the layer holds masks, and still has the parameters that they were made for."""
    return _HELD in vars(layer) and vars(layer)[_HELD].fits


def hold(layer: nn.Module, zeros: dict[str, Tensor]) -> None:
    """Hold the layer's own parameters at zero wherever `zeros` is true, in place of any earlier masks."""
    _release(layer)
    if zeros:
        vars(layer)[_HELD] = HeldMasks(layer, zeros)


def release_masks(model: nn.Module) -> None:
    for layer in model.modules():
        _release(layer)


def _release(layer: nn.Module) -> None:
    if held := vars(layer).pop(_HELD, None):
        held.release()
