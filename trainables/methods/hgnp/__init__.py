"""Ebrahimi and Klabjan, Neuron-based Pruning of Deep Neural Networks with Better Generalization using
Kronecker Factored Curvature Approximation, algorithm 2.

Train toward a flat minimum, and every few epochs remove the units that the penalised loss needs least.
"""

import math

from torch import Tensor, nn

from search_spaces.methods.hgnp import HgnpSettings
from trainables.methods.base import Pruned
from trainables.methods.hgnp.curvature import FlatLoss
from trainables.methods.hgnp.rounds import RoundMethod
from trainables.training.checkpoints import Tensors
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage
from trainables.training.trainer import cross_entropy


class Hgnp(RoundMethod[HgnpSettings]):
    def stages(self) -> list[Stage]:
        return []

    @property
    def warmup(self) -> int:
        epochs, written = self.task.method_recipe.epochs, self.settings.warmup_epochs
        return min(math.ceil(epochs / 4), epochs - 1) if written is None else written

    def prune(self) -> Pruned:
        start = DenseRun(self.seed).after(0, self.task)
        self._flat_loss = FlatLoss(self.settings.mu, self.settings.bound)
        self.resized(start.model)
        pruned = self.in_rounds(start)
        pruned.solved["warmup_epochs"] = self.warmup
        return pruned

    def resized(self, model: nn.Module) -> None:
        sizer = self.task.sizer
        self._penalised = sizer.size(model) <= sizer.allowance(self.settings.switch_keep or 1)  # section 4.4
        self._flat_loss.forget()

    def state(self) -> Tensors:
        return super().state() | self._flat_loss.state()

    def restore(self, model: nn.Module, state: Tensors) -> None:
        super().restore(model, state)
        self._flat_loss.restore({name: value.to(self.task.device) for name, value in state.items()})

    def training_loss(self, model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        on = self._penalised and self.settings.penalty_in != "scoring"  # section 4.3
        return (self._flat_loss if on else cross_entropy)(model, inputs, labels)

    def scoring_loss(self, model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        on = self._penalised and self.settings.penalty_in != "training"
        return (self._flat_loss if on else cross_entropy)(model, inputs, labels)
