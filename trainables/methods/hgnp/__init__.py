"""Ebrahimi and Klabjan, Neuron-based Pruning of Deep Neural Networks with Better Generalization using
Kronecker Factored Curvature Approximation, algorithm 2.

Train toward a flat minimum, and every few epochs remove the units that the penalised loss needs least.
"""

import math

import torch

from search_spaces.methods import HgnpSettings
from trainables.methods.base import KeepMethod, Pruned
from trainables.methods.hgnp.curvature import FlatLoss
from trainables.methods.hgnp.sensitivity import sensitivities
from trainables.outcome import Diverged
from trainables.seeds import generator
from trainables.stages import Stage
from trainables.surgery.cutting import cut
from trainables.surgery.ordering import by_score
from trainables.training import Phase, Trainer

_MAX_ROUNDS = 20


class Hgnp(KeepMethod[HgnpSettings]):
    def stages(self) -> list[Stage]:
        return []

    @property
    def rounds(self) -> range:
        """How many epochs are done before each round: E1, E1 + E2, ..."""
        epochs, warmup = self.task.method_recipe.epochs, self.settings.warmup_epochs
        if warmup is None:
            warmup = min(math.ceil(epochs / 4), epochs - 1)
        return range(warmup, epochs, self.settings.interval or math.ceil((epochs - warmup) / _MAX_ROUNDS))

    def prune(self) -> Pruned:
        rounds, per_round = self.rounds, self.settings.neurons_per_round
        self._loss = FlatLoss(self.settings.mu, self.settings.bound)
        self._groups = self.task.groups
        # Trials on other schedules differ in size at the same epoch, so the name keeps them apart.
        name = f"hgnp training (E1 {rounds.start}, E2 {rounds.step}, N {per_round or 'derived'})"
        self._pruned = Pruned(
            self.task.initial_model(self.seed),
            phases=[Phase(name, self.task.method_recipe, self._loss, before_epoch=self._round)],
            finetune_loss=self._loss,  # E3
            solved={"keep": self.keep, "warmup_epochs": rounds.start, "interval": rounds.step},
        )
        return self._pruned

    def _round(self, trainer: Trainer) -> None:
        if trainer.epochs_done not in self.rounds:
            return
        model, chance = trainer.model, generator(self.seed, "hgnp round", trainer.epochs_done)
        batch = next(self.task.data.train.batches(self.task.method_recipe.batch_size, chance))
        scores = sensitivities(model, self._groups, self._loss, batch)  # eq. 6
        if not torch.cat(scores).isfinite().all():
            raise Diverged("the units' scores reached NaN or infinity. Try a lower mu or learning rate.")
        order = by_score([torch.nn.functional.normalize(layer, dim=0, eps=1e-30) for layer in scores])
        surplus = self.task.sizer.fewest_to_remove(model, self._groups, order, self.keep)
        count = self._quota(surplus, rounds_left=len(self.rounds) - self.rounds.index(trainer.epochs_done))
        self._groups = cut(model, self._groups, order[:count], trainer.optimizer)
        self._loss.forget()

    def _quota(self, surplus: int, rounds_left: int) -> int:
        """N. No round goes past the budget, and the last one reaches it."""
        wanted = self.settings.neurons_per_round
        if wanted is None:
            return math.ceil(surplus / rounds_left)
        if rounds_left == 1 and surplus > wanted:
            self._pruned.notes.append(f"the last round removed {surplus} units, not {wanted}, to fit.")
            return surplus
        return min(wanted, surplus)
