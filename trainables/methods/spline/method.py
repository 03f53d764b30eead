"""You, Balestriero et al., Max-Affine Spline Insights Into Deep Network Pruning (TMLR), section 4.

Each unit draws a line through its layer's input space. Of two units with nearly the same line, one can go.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from search_spaces.methods.published import SplineSettings
from trainables.layers.finding import device_of
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Diagnostics, Pruned
from trainables.methods.spline.partition import PartitionDistances, ticket_epoch
from trainables.methods.spline.picture import has_picture, partition_picture
from trainables.methods.spline.redundancy import (
    common_dimension,
    merge_into_twins,
    pair_cosines,
    partition_lines,
    removals,
)
from trainables.outcome import NotApplicable
from trainables.recovery.calibration.stage import CalibrationRun
from trainables.surgery.ordering import merge
from trainables.training.dense import DenseRun
from trainables.training.optimizers import forget_others, make_optimizer, state_of
from trainables.training.stages import Stage, fetch

_NEAR_DUPLICATE = 0.9  # Two units are near-duplicates from this |cos| on.


class Spline(KeepMethod[SplineSettings]):
    """Removes the weaker unit of each most redundant pair, at the last epoch or at the early-bird ticket."""

    def check(self) -> None:
        super().check()
        if self.settings.early_bird and self.task.conditions.train.epochs == 0:
            raise NotApplicable("early_bird watches the dense model train, and train.epochs is 0.")

    def stages(self) -> list[Stage]:
        return [PartitionDistances(self.seed) if self.settings.early_bird else DenseRun(self.seed)]

    @cached_property
    def _ticket(self) -> int | None:
        return ticket_epoch(self._distances(), self.settings.threshold) if self.settings.early_bird else None

    @property
    def _epoch(self) -> int:
        return self._ticket or self.task.conditions.train.epochs

    @property
    def calibration_run(self) -> CalibrationRun | None:
        return None if self.settings.early_bird else super().calibration_run

    def shared_calibration(self) -> CalibrationRun:
        return CalibrationRun.after(self._epoch, DenseRun(self.seed), self.task)

    @property
    def trains_after_its_cut(self) -> bool:
        return self.settings.early_bird and self.settings.finish_training

    def prune(self) -> Pruned:
        settings, start = self.settings, DenseRun(self.seed).after(self._epoch, self.task)
        rest, trains_on = start.rest, self.trains_after_its_cut
        optimizer = make_optimizer(start.model, rest.recipe, rest.optimizer_state) if trains_on else None
        units, cosines = self._redundant_units(start.model)
        pruned = self.cut_units(Pruned(start.model, start.spent), units, optimizer)
        if len(cosines):
            pruned.figures["pair_cosine"] = float(cosines.median())
            pruned.notes += _doubts(cosines)
        if settings.early_bird:  # section 4.2
            pruned.solved["epoch"] = self._epoch
            if optimizer:
                forget_others(optimizer, pruned.model)
                pruned.segments.append(replace(rest, optimizer_state=state_of(optimizer)))
            if self._ticket is None:
                pruned.notes.append(
                    f"the partition never settled, so the ticket is the last epoch, {self._epoch}."
                )
        return pruned

    def _redundant_units(self, model: nn.Module) -> tuple[Tensor, Tensor]:
        """The units to remove (section 4.3) and their |cos| to their twins, which take over with `merge`."""
        groups, settings = self.task.groups, self.settings
        lines = [partition_lines(model, group, self.task.norm_after) for group in groups]
        rows = [w for w, _ in lines]
        are_heads = [group.head_size > 0 for group in groups]
        compared = (
            common_dimension(rows, are_heads) if rows and settings.scope == "global" else rows
        )  # section 5.2
        found = [removals(w, b, settings.rho) for w, (_, b) in zip(compared, lines, strict=True)]
        orders = [each.order for each in found]
        if settings.scope == "global":
            order = merge(orders, [each.redundancy for each in found])
        else:
            order = self.order_by_layers(model, orders)
        units = self.surplus(model, order)
        cosines = [torch.zeros(0, device=device_of(model))]
        for number, group in enumerate(groups):
            count = int((units[:, 0] == number).sum())
            cosines.append(pair_cosines(rows[number], found[number], count))
            if settings.merge:
                merge_into_twins(model, group, rows[number], found[number], count)
        return units, torch.cat(cosines)

    def diagnostic_stages(self) -> list[Stage]:
        return [PartitionDistances(self.seed)]

    def diagnose(self, model: nn.Module) -> Diagnostics:
        distances, before = self._distances(), DenseRun(self.seed).after(self._epoch, self.task).model
        found = {}
        if len(distances):
            ticket = ticket_epoch(distances, self.settings.threshold)
            found["partition_distances"] = {"matrix": distances.round(decimals=4).tolist(), "ticket": ticket}
        if has_picture(self.task):
            found["partition"] = partition_picture({"before pruning": before, "after": model}, self.task)
        return found

    def _distances(self) -> Tensor:
        return fetch(PartitionDistances(self.seed), self.task).get("distances")["matrix"]


def _doubts(cosines: Tensor) -> list[str]:
    if (median := float(cosines.median())) >= _NEAR_DUPLICATE:
        return []
    near = int((cosines >= _NEAR_DUPLICATE).sum())
    return [
        f"{f'only {near}' if near else 'none'} of the {len(cosines)} removed units had a near-duplicate "
        f"(median |cos| {median:.2f}), so the criterion may do no better than random."
    ]
