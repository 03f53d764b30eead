"""A hash of what a model computes. Code may read other files, so its text alone does not tell."""

import hashlib
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from trainables.layers.number_types import widened
from trainables.objectives.base import TaskObjective
from trainables.runtime.batches import Batch
from trainables.runtime.nested import leaves
from trainables.runtime.seeds import seeded_everywhere


def computation_hash(model: nn.Module, batch: Batch, objective: TaskObjective) -> str:
    """Hash every operation from `batch` to the loss, in eval and training mode, and the weights' scale.

    No computed value goes into it, so another processor gives the same hash. It changes the model's mode and
    statistics.
    """
    operations = _Operations([*widened(model).parameters(), *leaves(batch)])
    for name, parameter in model.named_parameters():
        operations.note((name, parameter.requires_grad, f"{float(parameter.detach().norm()):.3g}"))
    for training in (False, True):
        model.train(training)
        # A model that cannot train on this batch may never have to. Its operations until then still count.
        with seeded_everywhere(0, "computation"), suppress(Exception), torch.no_grad(), operations:
            objective.loss(objective.call(model, *batch), batch[1])
    return operations.digest.hexdigest()


class _Operations(TorchFunctionMode):
    """Hashes each call of torch with its plain arguments, and with where each of its tensors came from."""

    def __init__(self, variables: list[Tensor]) -> None:
        super().__init__()
        self.digest = hashlib.sha256()
        self._numbers = WeakTensorKeyDictionary()
        self._count = 0
        for tensor in variables:
            self._number(tensor)

    def note(self, what: object) -> None:
        self.digest.update(repr(what).encode())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = [*map(self._described, leaves((args, kwargs)))]
        self.note((getattr(func, "__name__", ""), given, [*(kwargs or ())]))
        result = func(*args, **(kwargs or {}))
        for tensor in leaves(result):
            if isinstance(tensor, Tensor):
                self._number(tensor)
        return result

    def _described(self, argument: Any) -> object:
        if isinstance(argument, np.ndarray):
            return hashlib.sha256(argument.tobytes()).hexdigest()
        if not isinstance(argument, Tensor):
            is_plain = isinstance(argument, int | float | str | slice | torch.dtype | np.generic)
            return argument if is_plain else type(argument).__name__
        if argument not in self._numbers:  # It is a constant, such as a buffer.
            self._number(argument)
            return tuple(argument.shape), f"{_weighted_sum(argument):.6g}"
        return self._numbers[argument], tuple(argument.shape)

    def _number(self, tensor: Tensor) -> None:
        self._numbers[tensor] = self._count = self._count + 1


def _weighted_sum(constant: Tensor) -> float:
    """A sum with another weight at each place, so that it depends on the order of the values."""
    values = constant.to_dense().flatten()
    values = (values.abs() if values.is_complex() else values).double().nan_to_num(0, 1e9, -1e9)
    return float(values @ torch.arange(len(values), dtype=torch.float64).cos())
