"""Copying a model so that the copy stands on its own, or copying weights into it."""

import copy
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from trainables.layers.kinds.registry import BatchNorm
from trainables.layers.modes import in_eval_mode
from trainables.layers.number_types import ModuleT, widened
from trainables.layers.references import Copies, Redirection, leading_to, parts_of
from trainables.layers.visits import is_causal_lm
from trainables.runtime.hardware import raise_if_out_of_memory


def copied(model: ModuleT, sharing: bool = False) -> ModuleT:
    """A deep copy whose hooks and patched functions work on the copy, which `copy.deepcopy`'s do not.

    What cannot be copied, such as a Python module or an open file, is shared. A computed tensor is detached.
    With `sharing`, its parameters use the memory of the model's, so nothing may be written into them.
    """
    shared = {id(each): _alias(each) for each in model.parameters()} if sharing else {}
    own = {*map(id, model.modules()), *map(id, all_tensors(model))}
    with _DetachingCopies():
        try:
            twin = copy.deepcopy(model, copies := dict(shared))
        except Exception as error:  # The user's objects may raise anything.
            raise_if_out_of_memory(error)
            twin = copy.deepcopy(
                model, copies := shared | {id(each): each for each in _uncopyable(model, own)}
            )
    return Redirection(twin, own & copies.keys(), copies).of(twin)


def _alias(parameter: nn.Parameter) -> nn.Parameter:
    return nn.Parameter(parameter.data, parameter.requires_grad)


def all_tensors(model: nn.Module) -> list[Tensor]:
    """The model's parameters and buffers, and the tensors that are plain attributes."""
    plain = (each for module in model.modules() for each in vars(module).values() if isinstance(each, Tensor))
    return [*model.parameters(), *model.buffers(), *plain]


class _DetachingCopies(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _uncopyable(model: nn.Module, own: Collection[int]) -> Iterator[Any]:
    """The outermost objects in the model that cannot be copied, and that hold no part of the model."""
    holders, waiting, seen = leading_to(own, model), [model], set()
    while waiting:
        if id(value := waiting.pop()) in seen or isinstance(value, FunctionType):
            continue
        seen.add(id(value))
        if id(value) in holders or isinstance(value, dict | list | tuple):
            waiting += parts_of(value)
            continue
        try:
            copy.deepcopy(value)
        except Exception:
            yield value


@contextmanager
def on_loan(model: nn.Module) -> Iterator[None]:
    """Let the model be run in any mode with no trace. Meanwhile its tensors and attributes are stand-ins."""
    clones: Copies = {id(each): _alias(each) for each in model.parameters()} if is_causal_lm(model) else {}
    own = {module: module.__dict__ for module in model.modules()}
    try:
        for module, attributes in own.items():
            module.__dict__ = {name: _stand_in(each, clones) for name, each in attributes.items()}
        yield
    finally:
        for module, attributes in own.items():
            module.__dict__ = attributes


def _stand_in(value: Any, clones: Copies, is_attribute: bool = True) -> Any:
    """A clone of a tensor, or a shallow copy of a container. A module keeps its parameters in a dict."""
    if isinstance(value, Tensor):
        return copy.deepcopy(value, clones) if value.is_leaf else value.detach().clone()
    if is_attribute and isinstance(value, list | dict | set):
        value = copy.copy(value)
        if isinstance(value, dict):
            value.update({key: _stand_in(each, clones, False) for key, each in value.items()})
    return value


def load_into(model: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """Load weights through the model's own state dict, whose version marks some layers insist on."""
    state = model.state_dict()
    state.update(weights)
    model.load_state_dict(state)


def scoring_copy(model: nn.Module) -> nn.Module:
    """A copy that normalises by the batch, as in training, but without dropout's noise."""
    twin = in_eval_mode(widened(copied(model)))
    for layer in twin.modules():
        if isinstance(layer, nn.RNNBase):  # cuDNN gives an RNN's gradients only in training mode.
            layer.dropout = 0
        if isinstance(layer, BatchNorm | nn.RNNBase):
            layer.train()
    return twin
