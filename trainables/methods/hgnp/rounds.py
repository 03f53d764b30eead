"""Removing units in rounds while the model trains (algorithm 2), whatever the loss."""

import math
from contextlib import nullcontext
from functools import partial
from itertools import compress, islice
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer

from search_spaces.methods.base import RoundSettings
from trainables.layers.copying import copied
from trainables.layers.finding import unit_axis
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Diagnostics, Pruned, require_gradient
from trainables.methods.hgnp.sharpness import Sharpness
from trainables.outcome import Diverged
from trainables.recovery.calibration.stage import calibration_forecast
from trainables.recovery.steps import Damage
from trainables.runtime.batches import Batch
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.blocks.depth import drop_blocks
from trainables.surgery.cutting import cut
from trainables.surgery.groups import Group
from trainables.surgery.ordering import even_order, first, sparing
from trainables.training.dense import DenseState
from trainables.training.forecast import Forecast
from trainables.training.losses import Loss, Term
from trainables.training.optimizers import forget_others
from trainables.training.resuming import Tensors
from trainables.training.trainer import Segment, Trainer

RoundT = TypeVar("RoundT", bound=RoundSettings)

_MAX_ROUNDS = 20


class RoundMethod(KeepMethod[RoundT]):
    """What HGNP and Taylor pruning share. They differ in the terms that they add to the loss."""

    @property
    def warmup(self) -> int:
        """The number of epochs before the first round (E1)."""
        return 0

    @property
    def training_terms(self) -> list[Term]:
        return []

    @property
    def scoring_terms(self) -> list[Term]:
        return []

    def check(self) -> None:
        super().check()
        require_gradient(self.task)

    @property
    def calibration_run(self) -> None:
        return None

    @property
    def trains_after_its_cut(self) -> bool:
        return True

    @property
    def rounds(self) -> range:
        """How many epochs are done before each round: E1, E1 + E2, ..."""
        epochs = self.task.conditions.method_recipe.epochs
        interval = self.settings.interval or math.ceil((epochs - self.warmup) / _MAX_ROUNDS)
        return range(self.warmup, epochs, interval)

    def forecast(self) -> Forecast:
        """Each round scores a few batches, and has a calibration of its own for its refit and widths."""
        scored = 3 * self.settings.score_batches * self.task.conditions.train.batch_size
        calibrations = [calibration_forecast(self.task)] * (
            2 * self.refits + self.allocates + self.factorizes
        )
        return sum([Forecast(samples=scored), *calibrations] * len(self.rounds), super().forecast())

    def in_rounds(self, start: DenseState) -> Pruned:
        rounds, settings = self.rounds, self.settings
        per_round = settings.neurons_per_round or {"count": "derived", "fraction": "falling"}[settings.pace]
        self._floors = self._least_widths(start.model)
        self._groups, self._sharpness = self.task.groups, Sharpness(self.task, self.seed)
        self._cuts: list[Tensor] = []
        # Trials on other schedules differ in size at the same epoch, so the name keeps them apart.
        name = f"{settings.method} training (E1 {rounds.start}, E2 {rounds.step}, N {per_round})"
        self._pruned = Pruned(
            start.model,
            start.spent,
            segments=[
                Segment(
                    name, self.task.conditions.method_recipe, self.training_terms, before_epoch=self._round
                )
            ],
            finetune_terms=self.training_terms,  # E3
            solved={"keep": self.keep, "interval": rounds.step},
        )
        return self._pruned

    def state(self) -> Tensors:
        cuts = {f"cut.{number}": units for number, units in enumerate(self._cuts)}
        return (
            self._sharpness.state() | cuts | {"blocks": torch.tensor(self._pruned.blocks, dtype=torch.int64)}
        )

    def restore(self, model: nn.Module, state: Tensors) -> None:
        self._sharpness.restore(state)
        while (units := state.get(f"cut.{len(self._cuts)}")) is not None:
            self._cut(model, units)
            if len(state.get("blocks", ())) and not self._pruned.blocks:  # They went in the first round.
                self._pruned.blocks = tuple(state["blocks"].tolist())
                drop_blocks(model, self.task.structure.stack, self._pruned.blocks)
                self._forget_dropped_blocks()

    def observe(self, model: nn.Module) -> None:
        self._sharpness.note(model)

    def diagnose(self, model: nn.Module) -> Diagnostics:
        left = {group.producers: group.width for group in self._groups}
        widths = {
            "layers": [group.producers[0] for group in self.task.groups],
            "dense": [group.width for group in self.task.groups],
            "left": [left.get(group.producers, 0) for group in self.task.groups],
        }
        return self._sharpness.diagnostics(model) | {"widths": widths}

    def _round(self, trainer: Trainer) -> None:
        if trainer.epochs_done not in self.rounds:
            return
        model = trainer.model
        normalised = self._scores(model, seeded_generator(self.seed, "hgnp round", trainer.epochs_done))
        rounds_left = len(self.rounds) - self.rounds.index(trainer.epochs_done)
        with self.calibrated_anew(model) if self.calibrates else nullcontext():
            order = sparing(self.order_by_scope(model, normalised, self._groups), self._groups, self._floors)
            order = self.arranged(model, self._groups, order, with_depth=not self._cuts)
            surplus = self.units_to_remove(model, self._groups, order)
            units = first(order, self._quota(surplus, rounds_left), self._groups)
            damage = Damage.of_cut(model, self._groups, units)
            self._cut(model, units, trainer.optimizer)
            self.repaired(self._pruned, damage)
        self._forget_dropped_blocks()
        forget_others(trainer.optimizer, model)

    def _forget_dropped_blocks(self) -> None:
        if blocks := self._pruned.blocks:
            stays = [not group.lies_in(self.task.structure.stack, blocks) for group in self._groups]
            self._groups, self._floors = [*compress(self._groups, stays)], [*compress(self._floors, stays)]

    def _scores(self, model: nn.Module, generator: torch.Generator) -> list[Tensor]:
        """The units' scores by eq. 6, scaled to unit length in each layer."""
        if not self._groups:
            return []
        batches = self.task.data.train.batches(self.task.conditions.method_recipe.batch_size, generator)
        loss = Loss(self.task.objective, self.scoring_terms)
        by_batch = [
            sensitivities(model, self._groups, loss, batch)
            for batch in islice(batches, self.settings.score_batches)
        ]
        scores = [torch.stack(each).sum(dim=0) for each in zip(*by_batch, strict=True)]
        if not torch.cat(scores).isfinite().all():
            raise Diverged("the units' scores reached NaN or infinity. Try a lower mu or learning rate.")
        # A head stands for all its channels, so that its layer counts as one of that many.
        return [
            functional.normalize(each, dim=0, eps=1e-30) / math.sqrt(group.head_size or 1)
            for each, group in zip(scores, self._groups, strict=True)
        ]

    def _least_widths(self, model: nn.Module) -> list[int]:
        """Each group's floor: a share of its width in an even cut, so the budget can always be reached."""
        groups = self.task.groups
        gone = self.task.sizer.surplus(model, groups, even_order(groups), self.keep)[:, 0]
        even = (group.width - int((gone == number).sum()) for number, group in enumerate(groups))
        return [math.ceil(self.settings.min_width * width) for width in even]

    def _cut(self, model: nn.Module, units: Tensor, optimizer: Optimizer | None = None) -> None:
        self._groups = cut(model, self._groups, units, optimizer)
        self._cuts.append(units)
        self.resized(model)

    def _quota(self, surplus: int, rounds_left: int) -> int:
        """The number of units to remove now (N). No round goes past the budget, and the last reaches it."""
        wanted = self.settings.neurons_per_round
        if wanted is None and (self.settings.pace == "count" or rounds_left == 1):
            return math.ceil(surplus / rounds_left)
        if wanted is None:
            alive = sum(group.width for group in self._groups)
            return round(alive * (1 - (1 - surplus / alive) ** (1 / rounds_left)))
        if rounds_left == 1 and surplus > wanted:
            self._pruned.notes.append(f"the last round removed {surplus} units, not {wanted}, to fit.")
            return surplus
        return min(wanted, surplus)


def sensitivities(model: nn.Module, groups: list[Group], loss: Loss, batch: Batch) -> list[Tensor]:
    """|a ∂L/∂a| for each unit of each group, averaged over the batch: the loss's change without it (eq. 6).

    Wherever a unit is read, it passes a gate of value 1. The gate's gradient is a ∂L/∂a, summed over
    positions and readers. Eq. 6 takes the mean over positions, which scales a whole layer alike.
    """
    model = copied(model)  # Scoring must not move BatchNorm's statistics.
    gates: dict[str, Tensor] = {}
    samples = loss.objective.samples_in(batch[0])

    def gated(name: str, layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        (a, *others), axis = inputs, unit_axis(layer)
        if name not in gates:
            shape = [len(a), *[1] * (a.dim() - 1)] if len(a) == samples else [1] * a.dim()
            shape[axis] = a.shape[axis]
            gates[name] = a.new_ones(shape, requires_grad=True)
        return a * gates[name], *others

    for name in {piece.layer for group in groups for piece in group.consumers}:
        model.get_submodule(name).register_forward_pre_hook(partial(gated, name))
    value = loss(model, *batch)
    effects = dict(
        zip(gates, torch.autograd.grad(value, list(gates.values()), materialize_grads=True), strict=True)
    )

    def per_sample(group: Group) -> Tensor:
        readers = [
            effects[piece.layer].flatten(1)[:, piece.positions].sum(dim=2)
            for piece in group.consumers
            if piece.layer in effects
        ]
        return sum(readers, start=value.new_zeros(1, group.width))

    return [per_sample(group).abs().mean(dim=0) for group in groups]
