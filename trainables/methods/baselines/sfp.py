"""Baseline: soft filter pruning (He et al.). Zero the weakest units after each epoch; they may regrow."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from search_spaces.methods.baselines import SfpSettings
from trainables.layers.kinds.registry import editing_rows
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Pruned
from trainables.methods.spline.redundancy import partition_lines
from trainables.recovery.allocation.arrangement import Arranger
from trainables.recovery.steps import Damage
from trainables.surgery.ordering import ascending, by_layer
from trainables.task import Task
from trainables.training.stages import MethodRun
from trainables.training.trainer import Segment, Trainer


class Sfp(KeepMethod[SfpSettings]):
    """Trains the whole network with its weakest units zeroed again and again, and then removes them."""

    @property
    def source_run(self) -> "SoftPruningRun":
        return SoftPruningRun(self.seed, self.keep)

    def prune(self) -> Pruned:
        model = self.source_run.model(self.task)
        return self.cut_units(
            Pruned(model, self.source_run.spent(self.task)), self.source_run.weakest(model, self.task)
        )


@dataclass(frozen=True)
class SoftPruningRun(MethodRun):
    """Training from the initial weights, with as many units zeroed in each layer as `keep` will take."""

    title: ClassVar[str] = "soft filter pruning"

    keep: float

    def inputs(self, task: Task) -> Any:
        groups = [
            [group.producers, group.step, *group.widths, *[group.role] * bool(group.role)]
            for group in task.groups
        ]
        return [super().inputs(task), task.sizer.cost.identity, groups]

    def segment(self, task: Task) -> Segment:
        def zero_the_weakest(trainer: Trainer) -> None:
            if trainer.epochs_done:  # Algorithm 1 trains first, and prunes after each epoch.
                damage = Damage.of_cut(trainer.model, task.groups, self.weakest(trainer.model, task))
                for name, kept in damage.kept_outputs.items():
                    _zero(trainer.model, name, ~kept, task)

        return Segment(self.title, task.conditions.method_recipe, before_epoch=zero_the_weakest)

    def weakest(self, model: nn.Module, task: Task) -> Tensor:
        """The units to remove: in each layer the same share, by the norm of the weights with BatchNorm."""
        rows = (partition_lines(model, group, task.norm_after)[0] for group in task.groups)
        order = by_layer([ascending(each.norm(dim=1)) for each in rows])
        (order,) = Arranger(model, task.groups, task.sizer, self.keep).with_heads_first(order)
        return task.sizer.surplus(model, task.groups, order, self.keep)


@torch.no_grad()
def _zero(model: nn.Module, name: str, units: Tensor, task: Task) -> None:
    """Silence some units. Ahead of a BatchNorm, which would blow up a zero row's gradient, zero its scale."""
    layer = model.get_submodule(name)
    scale = model.get_submodule(task.norm_after[name]).weight if name in task.norm_after else None
    if isinstance(scale, Tensor) and scale.requires_grad:
        scale[units] = 0
    elif layer.get_parameter("weight").requires_grad:
        with editing_rows(layer) as rows:
            rows[units] = 0
