"""Ebrahimi and Klabjan, Neuron-based Pruning of Deep Neural Networks with Better Generalization using
Kronecker Factored Curvature Approximation, algorithm 2.

Train toward a flat minimum, and every few epochs remove the units that the penalised loss needs least.
"""

import math

from torch import nn

from search_spaces.domains import Space
from search_spaces.methods.published import HgnpSettings
from trainables.methods.base import Pruned
from trainables.methods.hgnp.curvature import CurvaturePenalty
from trainables.methods.hgnp.elementary import missing_derivative
from trainables.methods.hgnp.rounds import RoundMethod
from trainables.outcome import NotApplicable
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.forecast import Forecast
from trainables.training.losses import Term
from trainables.training.resuming import Tensors
from trainables.training.stages import Stage


class Hgnp(RoundMethod[HgnpSettings]):
    """Rounds of pruning from the initial weights, under the curvature penalty."""

    def check(self) -> None:
        super().check()
        if self.settings.mu > 0:
            _require_smooth_loss(self.task)

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        if 0 not in space["mu"].grid():
            _require_smooth_loss(task)
        return super().narrow(space, task, budget)

    def stages(self) -> list[Stage]:
        return []

    @property
    def warmup(self) -> int:
        epochs, written = self.task.conditions.method_recipe.epochs, self.settings.warmup_epochs
        return min(math.ceil(epochs / 4), epochs - 1) if written is None else written

    def forecast(self) -> Forecast:
        """A step with the penalty takes about four plain ones."""
        plain = super().forecast()
        return plain + Forecast(extra_epochs=3 * plain.epochs * (self.settings.mu > 0))

    def prune(self) -> Pruned:
        start = DenseRun(self.seed).after(0, self.task)
        self._penalty = CurvaturePenalty(self.settings.mu, self.settings.bound)
        self.resized(start.model)
        pruned = self.in_rounds(start)
        pruned.solved["warmup_epochs"] = self.warmup
        return pruned

    def resized(self, model: nn.Module) -> None:
        sizer = self.task.sizer
        small_enough = sizer.size(model) <= sizer.allowance(self.settings.switch_keep or 1)  # section 4.4
        self._penalty.active = small_enough and self.settings.mu > 0
        self._penalty.forget()

    def state(self) -> Tensors:
        return super().state() | self._penalty.state()

    def restore(self, model: nn.Module, state: Tensors) -> None:
        super().restore(model, state)
        self._penalty.restore({name: value.to(self.task.device) for name, value in state.items()})

    @property
    def training_terms(self) -> list[Term]:
        return [] if self.settings.penalty_in == "scoring" else [self._penalty]  # section 4.3

    @property
    def scoring_terms(self) -> list[Term]:
        return [] if self.settings.penalty_in == "training" else [self._penalty]


def _require_smooth_loss(task: Task) -> None:
    if reason := missing_derivative(task):
        raise NotApplicable(f"its penalty needs three derivatives of the task's loss ({reason}). Use taylor.")
