"""Where a study's initial model comes from, and the hashes by which a study knows that model again.

Code may read other files, so its text alone does not tell what a model computes.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from trainables.layers.copying import load_into
from trainables.layers.finding import weighted_layers
from trainables.layers.number_types import wide, widened
from trainables.layers.visits import is_causal_lm
from trainables.models.architecture import Architecture
from trainables.models.loading.weights import Weights, match_weights
from trainables.models.loading.weights_file import read_tensors
from trainables.objectives.base import TaskObjective
from trainables.runtime.batches import Batch
from trainables.runtime.nested import leaves
from trainables.runtime.seeds import seeded_everywhere
from trainables.runtime.user_code import UserCode


@dataclass(frozen=True)
class Origin:
    """The source of a fresh initial model for any seed."""

    build: Callable[[], nn.Module]
    weights: Weights = field(default_factory=dict)
    content: str = ""  # A hash of the user's code and of the trained weights, if there are any.
    code: UserCode | None = None

    def model(self, seed: int) -> nn.Module:
        if is_causal_lm(model := self.view(seed)):
            for tensor in chain(model.parameters(), model.buffers()):
                tensor.data = tensor.data.clone()
        return model

    def view(self, seed: int) -> nn.Module:
        """A model that may be run and cut, but not written into: a language model takes no memory so."""
        with seeded_everywhere(seed, "initial weights"):
            model = self.build()
        if is_causal_lm(model):
            for name, tensor in model.state_dict(keep_vars=True).items():
                tensor.data = self.weights.get(name, tensor.data)
        elif self.weights:
            load_into(model, self.weights)
        return model

    def content_as_written(self) -> str:
        """`content` as format 1 stored it: the hash of a factory's model with its computed weights intact."""
        if self.code is None or not isinstance(self.build, Architecture):
            return self.content
        written = Origin(replace(self.build, plain_weights=False), code=self.code)
        if file := self.build.spec.weights:
            stored, model = read_tensors(Path(file)), written.model(0)
            weights = match_weights(stored, model, [*weighted_layers(model)], self.build.as_written).weights
        else:
            weights = own_weights(written)
        written = replace(written, weights=weights)
        return content_hash(written, written.model(0))


def own_weights(origin: Origin) -> Weights:
    """The weights that a factory loads itself, which are those that no seed changes."""
    first, second = (origin.model(seed).state_dict() for seed in (0, 1))
    return {name: value for name, value in first.items() if value.any() and torch.equal(value, second[name])}


def content_hash(origin: Origin, model: nn.Module) -> str:
    """A hash of the user's code, the model's shapes and its trained weights. It is empty without any."""
    if not origin.code and not origin.weights:
        return ""
    digest = hashlib.sha256(f"{origin.code.digest} {origin.code.attribute}".encode() if origin.code else b"")
    # A factory may read weights of its own. Random ones are left out: they differ between machines.
    for name, value in sorted(model.state_dict().items()):
        digest.update(repr((name, tuple(value.shape))).encode())
        if name in origin.weights:
            digest.update((value.float() if value.is_floating_point() else value).contiguous().numpy().data)
    return digest.hexdigest()


def computation_hash(model: nn.Module, batch: Batch, objective: TaskObjective) -> str:
    """Hash every operation from `batch` to the loss, in eval and training mode, and the weights' scale.

    No computed value goes into it, so another processor gives the same hash. It changes the model's mode and
    statistics.
    """
    operations = _Operations(
        [*(model if is_causal_lm(model) else widened(model)).parameters(), *leaves(batch)]
    )
    for name, parameter in model.named_parameters():
        operations.note((name, parameter.requires_grad, f"{float(wide(parameter.detach()).norm()):.3g}"))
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
