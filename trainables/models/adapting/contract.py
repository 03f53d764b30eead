"""Two checks against the user's own model: a copy is that model, and a pruned one keeps its contract."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from search_spaces.errors import InputError, first_line
from trainables.layers.copying import all_tensors, on_loan
from trainables.layers.finding import device_of
from trainables.layers.modes import evaluating
from trainables.models.adapting.adoption import release
from trainables.runtime.batches import Inputs, are_close, forward, moved_to, tensors_in
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_everywhere

_MODES = {"eval": False, "train": True}
_TOLERANCE = 0.02  # The original may run on a GPU whose products keep three digits.
_BE_SELF_CONTAINED = "Let its `forward` and hooks reach their layers through `self` or their arguments."


@contextmanager
def kept_apart(twin: nn.Module, model: nn.Module) -> Iterator[None]:
    """Stop any call of the copy `twin` before it uses a tensor of `model`, and so could change that."""
    guard = _Guard(model)
    with ExitStack() as hooks, ExitStack() as call:

        def enter(*_: Any) -> None:
            call.enter_context(guard)

        hooks.enter_context(twin.register_forward_pre_hook(enter, prepend=True))
        hooks.enter_context(twin.register_forward_hook(lambda *_: call.close(), always_call=True))
        yield


class _Guard(TorchFunctionMode):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        names = {id(each): name for name, each in (*model.named_parameters(), *model.named_buffers())}
        self._names = {id(each): names.get(id(each), "tensors") for each in all_tensors(model)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for name in filter(None, (self._names.get(id(each)) for each in leaves([args, kwargs]))):
            raise InputError(f"model: a copy of it still uses the original's {name}. {_BE_SELF_CONTAINED}")
        return func(*args, **(kwargs or {}))


def require_true_copy(twin: nn.Module, model: nn.Module, example: Inputs) -> None:
    """Refuse a copy that gives other outputs than `model`, or that uses that model's tensors to train."""
    with kept_apart(twin, model), _unless_it_fails():
        _outputs(twin, example, "train")
    if any(map(nn.parameter.is_lazy, model.parameters())):  # It has no weights yet.
        return
    with _unless_it_fails():  # The original may lie on several devices.
        if are_close(_real_outputs(twin, example), wanted := _real_outputs(model, example), _TOLERANCE):
            return
        if are_close(_real_outputs(model, example, seed=1), wanted):  # Otherwise it is random.
            raise InputError(
                "model: a copy of it gives other outputs. Check that its `__deepcopy__` and `__getstate__` "
                f"keep all that it needs. {_BE_SELF_CONTAINED}"
            )


@dataclass(frozen=True)
class Contract:
    """What the user's code may count on: each tensor's type, and every output's form in both modes."""

    types: dict[str, torch.dtype]
    outputs: dict[str, list[str]]  # By mode. One in which the dense model fails on a batch is left out.

    @classmethod
    def of(cls, model: nn.Module, example: Inputs) -> "Contract":
        outputs = {}
        for mode in _MODES:
            with _unless_it_fails():
                outputs[mode] = _forms(model, example, mode)
        return cls(_types(model), outputs)

    def breach(self, model: nn.Module, example: Inputs) -> str | None:
        """How a pruned model breaks the contract, in words. None if it keeps it."""
        for name, dtype in _types(model).items():
            if dtype != self.types.get(name, dtype):
                return f"its {name} is {dtype}, not {self.types[name]}"
        for mode, wanted in self.outputs.items():
            try:
                found = _forms(model, example, mode)
            except Exception as error:  # The model's own code may raise anything.
                raise_if_out_of_memory(error)
                return f"it fails in {mode} mode ({type(error).__name__}: {first_line(error)})"
            if found != wanted:
                return f"in {mode} mode it returns {', '.join(found)}, not {', '.join(wanted)}"
        return None


def _types(model: nn.Module) -> dict[str, torch.dtype]:
    return {name: each.dtype for name, each in (*model.named_parameters(), *model.named_buffers())}


def _forms(model: nn.Module, example: Inputs, mode: str) -> list[str]:
    """Each output's type and shape. The first size is left open, since it may be a number of findings."""
    return [
        f"{each.dtype}[{'x'.join(['n', *map(str, each.shape[1:])][: each.dim()])}]".removeprefix("torch.")
        for each in _outputs(model, example, mode)
    ]


def _outputs(model: nn.Module, example: Inputs, mode: str, seed: int = 0) -> list[Tensor]:
    """Every tensor that the model returns in that mode. The call leaves no trace on it."""
    inputs = map_leaves(torch.clone, moved_to(example, device_of(model)))
    with on_loan(model), evaluating(model), torch.no_grad(), seeded_everywhere(seed, "contract"):
        release(model)
        model.train(_MODES[mode])
        return tensors_in(forward(model, inputs))


def _real_outputs(model: nn.Module, example: Inputs, seed: int = 0) -> list[Tensor]:
    outputs = _outputs(model, example, "eval", seed)
    return [each.cpu().nan_to_num(0, 0, 0) for each in outputs if each.is_floating_point() and each.numel()]


@contextmanager
def _unless_it_fails() -> Iterator[None]:
    """Go on after a fault in the model's own code. Some cannot train on inputs alone, or on so few."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise_if_out_of_memory(error)
