"""PyTorch's update rules, called through their functional forms.

The classes of `torch.optim` give the same numbers, but import the compiler, which costs each worker seconds.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor
from torch.optim.adadelta import adadelta
from torch.optim.adam import adam
from torch.optim.sgd import sgd

STEP = "step"


@dataclass
class Optimizer(ABC):
    """Parameters, and what a rule remembers of each. The state has the names that `torch.optim` gives it."""

    averages: ClassVar[tuple[str, ...]]  # The state that is shaped like its parameter.

    parameters: list[Tensor]
    lr: float
    weight_decay: float = 0.0
    fused: bool = False
    state: dict[Tensor, dict[str, Tensor]] = field(default_factory=dict)

    @torch.no_grad()
    def step(self) -> None:
        """Move the parameters that have a gradient."""
        moving = [each for each in self.parameters if each.grad is not None]
        for parameter in moving:
            if parameter not in self.state:
                self.state[parameter] = self._first_state(parameter)
        self._update(moving, [each.grad for each in moving if each.grad is not None])

    def zero_grad(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    def tensors(self) -> dict[str, Tensor]:
        """The state, under names such as "0.exp_avg"."""
        return {
            f"{number}.{key}": value
            for number, parameter in enumerate(self.parameters)
            for key, value in self.state.get(parameter, {}).items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self.state = {}
        for name, value in tensors.items():
            number, key = name.split(".")
            parameter = self.parameters[int(number)]
            place = self._step_device(parameter) if key == STEP else parameter.device
            self.state.setdefault(parameter, {})[key] = value.to(place, copy=True)

    @abstractmethod
    def _update(self, parameters: list[Tensor], gradients: list[Tensor]) -> None: ...

    def _first_state(self, parameter: Tensor) -> dict[str, Tensor]:
        step = torch.zeros((), dtype=torch.float32, device=self._step_device(parameter))
        return {STEP: step} | {name: torch.zeros_like(parameter) for name in self.averages}

    def _step_device(self, parameter: Tensor) -> torch.device:
        return parameter.device if self.fused else torch.device("cpu")

    def _states(self, parameters: Iterable[Tensor], name: str) -> list[Tensor]:
        return [self.state[parameter][name] for parameter in parameters]


@dataclass
class SGD(Optimizer):
    """As `torch.optim.SGD`."""

    momentum: float = 0.0
    nesterov: bool = False

    def _first_state(self, parameter: Tensor) -> dict[str, Tensor]:
        # A fused step cannot begin one parameter's momentum later than another's, as a skipped layer needs.
        return {"momentum_buffer": torch.zeros_like(parameter)} if self.momentum and self.fused else {}

    def _update(self, parameters: list[Tensor], gradients: list[Tensor]) -> None:
        buffers = [self.state[each].get("momentum_buffer") for each in parameters if self.momentum]
        sgd(
            parameters,
            gradients,
            buffers,
            has_sparse_grad=any(each.is_sparse for each in gradients),
            fused=self.fused,
            weight_decay=self.weight_decay,
            momentum=self.momentum,
            lr=self.lr,
            dampening=0,
            nesterov=self.nesterov,
            maximize=False,
        )
        for parameter, buffer in zip(parameters, buffers, strict=False):
            if buffer is not None:
                self.state[parameter]["momentum_buffer"] = buffer


@dataclass
class Adam(Optimizer):
    """As `torch.optim.Adam`, or with `decoupled` as `AdamW`."""

    averages = ("exp_avg", "exp_avg_sq")

    decoupled: bool = False

    def _update(self, parameters: list[Tensor], gradients: list[Tensor]) -> None:
        _require_dense(gradients, "Adam")
        adam(
            parameters,
            gradients,
            self._states(parameters, "exp_avg"),
            self._states(parameters, "exp_avg_sq"),
            [],
            self._states(parameters, STEP),
            fused=self.fused,
            has_complex=any(map(torch.is_complex, parameters)),
            decoupled_weight_decay=self.decoupled,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=self.lr,
            weight_decay=self.weight_decay,
            eps=1e-8,
            maximize=False,
        )


@dataclass
class Adadelta(Optimizer):
    """As `torch.optim.Adadelta`."""

    averages = ("square_avg", "acc_delta")

    def _update(self, parameters: list[Tensor], gradients: list[Tensor]) -> None:
        _require_dense(gradients, "Adadelta")
        adadelta(
            parameters,
            gradients,
            self._states(parameters, "square_avg"),
            self._states(parameters, "acc_delta"),
            self._states(parameters, STEP),
            has_complex=any(map(torch.is_complex, parameters)),
            lr=self.lr,
            rho=0.9,
            eps=1e-6,
            weight_decay=self.weight_decay,
            maximize=False,
        )


def _require_dense(gradients: list[Tensor], rule: str) -> None:
    if any(each.is_sparse for each in gradients):
        raise RuntimeError(f"{rule} does not support sparse gradients. Use `optimizer: sgd`.")
