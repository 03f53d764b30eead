"""Baseline: network slimming (Liu et al.). Train BatchNorm's scales to be sparse, and cut by them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import torch
from torch import Tensor, nn

from search_spaces.domains import Space
from search_spaces.methods.baselines import SlimmingSettings
from trainables.layers.finding import batch_norms
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Pruned
from trainables.outcome import NotApplicable
from trainables.surgery.groups import Group
from trainables.surgery.ordering import by_score, first
from trainables.task import Task
from trainables.training.losses import L1Penalty
from trainables.training.stages import MethodRun
from trainables.training.trainer import Segment


class Slimming(KeepMethod[SlimmingSettings]):
    """Removes the units whose BatchNorm scale ended smallest."""

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return _narrowest(task)

    @property
    def source_run(self) -> "SlimmingRun":
        return SlimmingRun(self.seed, self.settings.l1)

    def prune(self) -> Pruned:
        task, model = self.task, self.source_run.model(self.task)
        scores = _scales_by_group(model, task)
        order = self.order_by_scope(model, list(scores.values()), [task.groups[number] for number in scores])
        units = self.surplus(model, _among_all_groups(order, scores))
        pruned = self.cut_units(Pruned(model, self.source_run.spent(task)), units)
        if whole := [group.producers[0] for number, group in enumerate(task.groups) if number not in scores]:
            pruned.notes.append(f"no BatchNorm follows {', '.join(whole)}, so those units all stay.")
        return pruned


@dataclass(frozen=True)
class SlimmingRun(MethodRun):
    """Training from the initial weights, with an L1 penalty on BatchNorm's scales."""

    title: ClassVar[str] = "slimming training"
    version: ClassVar[int] = 3

    l1: float

    def segment(self, task: Task) -> Segment:
        penalty = L1Penalty(self.l1, lambda model: _scales(model).values())
        return Segment(self.title, task.conditions.method_recipe, [penalty])


def _scales(model: nn.Module) -> dict[str, Tensor]:
    return {
        name: norm.weight
        for name, norm in batch_norms(model).items()
        if norm.affine and norm.weight.requires_grad
    }


def _scales_by_group(model: nn.Module, task: Task) -> dict[int, Tensor]:
    """|γ| of each unit, for the groups that have a BatchNorm. Coupled channels take the mean."""
    scales = _scales(model)

    def own(group: Group) -> list[Tensor]:
        return [scales[s.layer].detach()[s.positions].abs() for s in group.slices if s.layer in scales]

    return {n: torch.cat(own(group), dim=1).mean(dim=1) for n, group in enumerate(task.groups) if own(group)}


def _among_all_groups(order: Tensor, scores: dict[int, Tensor]) -> Tensor:
    order[:, 0] = torch.tensor(list(scores))[order[:, 0]]
    return order


@lru_cache(maxsize=4)
def _narrowest(task: Task) -> int:
    model = task.initial_model(seed=0)
    if not (scores := _scales_by_group(model, task)):
        raise NotApplicable("slimming ranks units by BatchNorm's scale, and this model has none that trains.")
    order = _among_all_groups(by_score(list(scores.values())), scores)
    return task.sizer.size_without(model, task.groups, first(order, len(order), task.groups))
