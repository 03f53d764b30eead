"""A model's layers, and ways to watch a model run without changing it."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.utils.parametrize import is_parametrized
from torch.overrides import TorchFunctionMode

from trainables.batches import Inputs, forward, moved_to
from trainables.layer_kinds import BatchNorm, Weighted, has_weights, is_frozen_norm, kind_of
from trainables.torch_internals import changes_in_place

# Gets a layer's name, input and output. What it returns, if anything, replaces the output.
Watcher = Callable[[str, Tensor, Tensor], Tensor | None]
ModuleT = TypeVar("ModuleT", bound=nn.Module)


def weighted_layers(model: nn.Module) -> dict[str, Weighted]:
    """The linear and convolutional layers, except those whose weight is computed from other tensors."""
    return {
        name: cast(Weighted, layer)
        for name, layer in model.named_modules()
        if has_weights(layer)
        and not is_parametrized(layer, "weight")
        and isinstance(layer.weight, nn.Parameter)
    }


def masked_layers(model: nn.Module) -> dict[str, nn.Module]:
    """The weighted layers and the recurrent ones."""
    weighted = weighted_layers(model)
    return {
        name: layer
        for name, layer in model.named_modules()
        if name in weighted or (not has_weights(layer) and kind_of(layer).masked_names(layer))
    }


def copied(model: ModuleT) -> ModuleT:
    """A deep copy, also of a model that holds a computed tensor, such as an activation of its last call."""
    with _DetachingCopies():
        return copy.deepcopy(model)


class _DetachingCopies(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def device_of(model: nn.Module) -> torch.device | None:
    return next((parameter.device for parameter in model.parameters()), None)


def tied_layers(model: nn.Module) -> set[str]:
    """The layers that have a parameter in common with another."""
    own = {name: list(map(id, layer.parameters(recurse=False))) for name, layer in model.named_modules()}
    owners = Counter(parameter for parameters in own.values() for parameter in parameters)
    return {name for name, parameters in own.items() if any(owners[each] > 1 for each in parameters)}


def load_into(model: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """Through the model's own state dict, whose version marks some layers insist on."""
    state = model.state_dict()
    state.update(weights)
    model.load_state_dict(state)


def batch_norms(model: nn.Module) -> dict[str, BatchNorm]:
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, BatchNorm)}


def unit_axis(layer: nn.Module) -> int:
    """Where the units lie in a layer's inputs and outputs. A linear layer may work on tokens."""
    return kind_of(layer).unit_axis


def per_unit(values: Tensor, like: Tensor, axis: int = 1) -> Tensor:
    """Shape one value per unit so that it broadcasts over the activations `like`."""
    return values if axis == -1 else values.view(-1, *[1] * (like.dim() - 2))


def affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, axis: int) -> Tensor:
    x = x if weight is None else x * per_unit(weight, x, axis)
    return x if bias is None else x + per_unit(bias, x, axis)


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per unit so that it broadcasts over the weights `like`."""
    return values.view(-1, *[1] * (like.dim() - 1))


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        with _without_fused_layers():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def with_autograd() -> Iterator[None]:
    """PyTorch as it starts, though the caller may be inside `inference_mode`, `no_grad` or `autocast`."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


@contextmanager
def plain_attention() -> Iterator[None]:
    """As matrix products. The fused kernels hide their MACs, and have no second derivative."""
    with _without_fused_layers(), sdpa_kernel(SDPBackend.MATH):
        yield


@contextmanager
def _without_fused_layers() -> Iterator[None]:
    """In eval mode, PyTorch's transformer layers pass their children by, or hand them nested tensors."""
    fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fast)


@contextmanager
def recurrent_gradients(model: nn.Module) -> Iterator[None]:
    """For a forward pass that is differentiated in eval mode, which cuDNN's RNNs refuse."""
    enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = enabled and not any(
        isinstance(each, nn.RNNBase) for each in model.modules()
    )
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


def scoring_copy(model: nn.Module) -> nn.Module:
    """A copy that normalises by the batch, as in training, but without dropout's noise."""
    twin = copied(model).eval()
    for layer in twin.modules():
        if isinstance(layer, nn.RNNBase):  # cuDNN gives an RNN's gradients only in training mode.
            layer.dropout = 0
        if isinstance(layer, BatchNorm | nn.RNNBase):
            layer.train()
    return twin


@contextmanager
def watching(layers: Mapping[str, nn.Module], watcher: Watcher) -> Iterator[None]:
    def hook_for(name: str) -> Callable[..., Tensor | None]:
        def hook(_: nn.Module, inputs: tuple[Any, ...], named: dict[str, Any], output: Any) -> Tensor | None:
            first = next(iter([*inputs, *named.values()]), None)
            both = isinstance(first, Tensor) and isinstance(output, Tensor)
            return watcher(name, cast(Tensor, first), output) if both else None

        return hook

    with ExitStack() as hooks:
        for name, layer in layers.items():
            hooks.enter_context(layer.register_forward_hook(hook_for(name), with_kwargs=True))
        yield


class _Arrived(Exception):
    pass


@torch.no_grad()
def input_of(layer: nn.Module, model: nn.Module, inputs: Inputs) -> Tensor:
    """What `layer` receives. The model runs no further."""

    def stop(_: nn.Module, received: tuple[Tensor, ...]) -> None:
        raise _Arrived(received[0])

    try:
        with layer.register_forward_pre_hook(stop):
            forward(model, inputs)
    except _Arrived as arrival:
        return arrival.args[0]
    raise ValueError(f"the model never calls {layer}")


@dataclass(frozen=True)
class Call:
    """One layer's turn in a forward pass."""

    name: str
    source: str | None  # The layer whose output it received, untouched.
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    shared: bool  # Whether the layer has other turns.


def trace(model: nn.Module, example: Inputs) -> list[Call]:
    seen: list[tuple[str, str | None, Tensor, Tensor]] = []
    made_by: dict[tuple[int, int], str] = {}

    def note(name: str, x: Tensor, y: Tensor) -> None:
        in_place = int(x is y and getattr(leaves[name], "inplace", False))
        seen.append((name, made_by.get((id(x), changes_in_place(x) - in_place)), x, y))
        made_by[id(y), changes_in_place(y)] = name

    leaves = {
        name: layer
        for name, layer in model.named_modules()
        if has_weights(layer) or not any(True for _ in layer.children())
    }
    with evaluating(model), torch.no_grad(), watching(leaves, note):
        forward(model, moved_to(example, device_of(model)))
    turns = Counter(name for name, *_ in seen)
    return [Call(name, source, x.shape[1:], y.shape[1:], turns[name] > 1) for name, source, x, y in seen]


def norms_after(model: nn.Module, example: Inputs) -> dict[str, str]:
    """For each weighted layer that feeds a BatchNorm directly, that BatchNorm's name. It may be frozen."""
    weighted = weighted_layers(model)
    return {
        call.source: call.name
        for call in trace(model, example)
        if call.source in weighted
        and _only_normalises(model.get_submodule(call.name))
        and (len(call.input_shape) == 1 or unit_axis(weighted[call.source]) == 1)
    }


def _only_normalises(layer: nn.Module) -> bool:
    plain = type(layer).forward in (nn.BatchNorm1d.forward, nn.SyncBatchNorm.forward)
    return is_frozen_norm(layer) or (isinstance(layer, BatchNorm) and plain)
