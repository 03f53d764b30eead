"""The loss of a training step: the task's own, plus any terms, on one forward pass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor, nn

from trainables.objectives.base import TaskObjective
from trainables.runtime.batches import Inputs, Outputs, Targets


@dataclass(frozen=True)
class ForwardPass:
    """One batch through the model, with the task's loss."""

    model: nn.Module
    inputs: Inputs
    targets: Targets
    outputs: Outputs
    loss: Tensor
    rows: np.ndarray | None = None  # In a training step, the batch's rows in the training split.


class Term(ABC):
    """Something that a method adds to the task's loss, such as a penalty. It never runs the model itself."""

    @property
    def needs_float32(self) -> bool:
        """Whether a training step with this term must do without TF32."""
        return False

    def around(self, model: nn.Module) -> AbstractContextManager[object]:
        """A context for the forward pass, through which a term can see inside the model."""
        return nullcontext()

    @abstractmethod
    def value(self, done: ForwardPass) -> Tensor | None:
        """What the term adds to the loss, or None for nothing."""


@dataclass(frozen=True)
class L1Penalty(Term):
    """A penalty of `weight` times the sum of the absolute values of some parameters."""

    weight: float
    penalised: Callable[[nn.Module], Iterable[Tensor]]

    def value(self, done: ForwardPass) -> Tensor | None:
        sums = [parameter.abs().sum() for parameter in self.penalised(done.model)] if self.weight else []
        return self.weight * sum(sums[1:], start=sums[0]) if sums else None


@dataclass(frozen=True)
class Loss:
    """The whole loss of a step. Called with a model and a batch, it gives the tensor to differentiate."""

    objective: TaskObjective
    terms: Sequence[Term] = ()

    def __call__(
        self, model: nn.Module, inputs: Inputs, targets: Targets, rows: np.ndarray | None = None
    ) -> Tensor:
        done = replace(self.forward_pass(model, inputs, targets), rows=rows)
        values = [term.value(done) for term in self.terms]
        return sum((value for value in values if value is not None), start=done.loss)

    def forward_pass(self, model: nn.Module, inputs: Inputs, targets: Targets) -> ForwardPass:
        with ExitStack() as watchers:
            for term in self.terms:
                watchers.enter_context(term.around(model))
            outputs = self.objective.call(model, inputs, targets)
            return ForwardPass(model, inputs, targets, outputs, self.objective.loss(outputs, targets))
