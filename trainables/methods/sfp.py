"""Baseline: soft filter pruning (He et al.). Zero the weakest units in each epoch, and let them regrow."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from search_spaces.methods.baselines import SfpSettings
from trainables.layer_kinds import editing_rows
from trainables.methods.base import KeepMethod, Pruned
from trainables.methods.l1 import incoming_rows
from trainables.recovery.calibration import CalibrationRun
from trainables.recovery.damage import Damage
from trainables.surgery.ordering import ascending, by_layer
from trainables.task import Task
from trainables.training.method_run import MethodRun
from trainables.training.stages import Stage
from trainables.training.trainer import Segment, Trainer


class Sfp(KeepMethod[SfpSettings]):
    """Trains the whole network with its weakest units zeroed again and again, and then removes them."""

    @property
    def run(self) -> "SoftPruningRun":
        return SoftPruningRun(self.seed, self.keep)

    @property
    def calibration_run(self) -> CalibrationRun:
        return CalibrationRun(self.seed, self.run)

    def stages(self) -> list[Stage]:
        return [self.run]

    def prune(self) -> Pruned:
        model = self.run.model(self.task)
        return self.cut_units(Pruned(model, self.run.spent(self.task)), self.run.weakest(model, self.task))


@dataclass(frozen=True)
class SoftPruningRun(MethodRun):
    """Training from the initial weights, with as many units zeroed in each layer as `keep` will take."""

    title: ClassVar[str] = "soft filter pruning"

    keep: float

    def inputs(self, task: Task) -> Any:
        groups = [[group.producers, group.step] for group in task.groups]
        return [super().inputs(task), task.conditions.size, groups]

    def segment(self, task: Task) -> Segment:
        def zero_the_weakest(trainer: Trainer) -> None:
            units = self.weakest(trainer.model, task)
            for name, kept in Damage.of_cut(trainer.model, task.groups, units).kept_outputs.items():
                if (layer := trainer.model.get_submodule(name)).get_parameter("weight").requires_grad:
                    with editing_rows(layer) as rows:
                        rows[~kept] = 0

        return Segment(self.title, task.conditions.method_recipe, before_epoch=zero_the_weakest)

    @torch.no_grad()
    def weakest(self, model: nn.Module, task: Task) -> Tensor:
        """The same share of each layer, by the L2 norm of the incoming weights."""
        order = by_layer([ascending(incoming_rows(model, group).norm(dim=1)) for group in task.groups])
        return task.sizer.surplus(model, task.groups, order, self.keep)
