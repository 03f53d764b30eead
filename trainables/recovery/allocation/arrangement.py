"""Sharing a budget among a transformer's whole blocks, its rows of heads, and its finer units.

An order that merely reaches the budget may end on a coarse part, and so overshoot it by far.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from trainables.recovery.allocation.probe import Probe
from trainables.recovery.calibration.stage import Calibration
from trainables.runtime.progress import tracked
from trainables.surgery.groups import Group
from trainables.surgery.sizing import Sizer
from trainables.task import Task

# A unit's error allows for a refit, and a block's does not. On SmolLM2, that overrates a block twofold.
_LEFT_BY_THE_REFIT = 0.5
_PATIENCE = 2  # So many more blocks are tried after the best number so far.


@dataclass(frozen=True)
class Arrangement:
    """The blocks that go, and the order in which the other blocks' units do."""

    blocks: tuple[int, ...]
    order: Tensor
    error: float


@torch.no_grad()
def block_errors(model: nn.Module, calibration: Calibration, task: Task) -> dict[int, float]:
    """The error of dropping each block alone, on the scale of the units' errors."""
    numbers, stack = task.structure.droppable, task.structure.stack
    if task.by_block:
        return dict(zip(numbers, calibration.block_errors()[numbers].tolist(), strict=True))
    if not (probe := Probe(model, calibration, task, tries=len(numbers))):
        return {number: 1e6 - number for number in numbers}  # Nothing can be tried, so the last go first.
    return {number: probe.error_without(stack, number) for number in tracked(numbers, "trying blocks")}


@dataclass(frozen=True)
class Arranger:
    """Arranges one method's order for one budget."""

    model: nn.Module
    groups: list[Group]
    sizer: Sizer
    share: float
    unit_errors: Mapping[int, Tensor] = field(default_factory=dict)  # By group, along the order.
    chooses_heads: bool = False  # Whether the errors decide how many heads go, and not the order.

    def with_blocks(self, order: Tensor, errors: Mapping[int, float]) -> Arrangement:
        """The best arrangement, with as many of the cheapest blocks gone as pays."""
        cheapest = sorted(errors, key=errors.__getitem__)
        best = self._without(order, [], 0)
        for count in range(1, len(cheapest) + 1):
            lost = _LEFT_BY_THE_REFIT * sum(errors[number] for number in cheapest[:count])
            if lost >= best.error or (count > len(best.blocks) + _PATIENCE and math.isfinite(best.error)):
                break
            best = min(self._without(order, cheapest[:count], lost), best, key=lambda each: each.error)
        return best

    def with_heads_first(self, order: Tensor, sizer: Sizer | None = None) -> Iterator[Tensor]:
        """Orders that begin with whole rows of heads, so that finer units make up the rest."""
        heads = [number for number, group in enumerate(self.groups) if group.role and group.head_size]
        if not len(rows := order[is_head := _among(order, heads)]):
            yield order
            return
        turns = torch.zeros(len(rows), dtype=torch.int64)  # Each head's place within its own group.
        for number in heads:
            own = rows[:, 0] == number
            turns[own] = torch.arange(int(own.sum()))
        if self.chooses_heads:
            group = self.groups[int(rows[0, 0])]
            counts = {group.width - group.allowed_width(left) for left in range(1, group.width + 1)}
        else:
            gone = (sizer or self.sizer).surplus(self.model, self.groups, order, self.share)
            counts = {int((gone[:, 0] == rows[0, 0]).sum())}
        for count in sorted(counts):
            yield torch.cat([rows[turns < count], order[~is_head], rows[turns >= count]])

    def _without(self, order: Tensor, blocks: Sequence[int], lost: float) -> Arrangement:
        """The best arrangement in which these blocks go, at the error `lost`."""
        sizer, stack = self.sizer.without_blocks(self.model, blocks), self.sizer.cost.structure.stack
        inside = [number for number, group in enumerate(self.groups) if group.lies_in(stack, blocks)]
        found = (
            Arrangement(tuple(sorted(blocks)), each, lost + self._error(each, sizer))
            for each in self.with_heads_first(order[~_among(order, inside)], sizer)
        )
        return min(found, key=lambda each: each.error)

    def _error(self, order: Tensor, sizer: Sizer) -> float:
        gone = sizer.surplus(self.model, self.groups, order, self.share)
        if sizer.size_without(self.model, self.groups, gone) > sizer.allowance(self.share):
            return math.inf
        return error_of(gone, self.unit_errors)


def error_of(units: Tensor, errors: Mapping[int, Tensor]) -> float:
    """What these units add in all. They must be the first of their groups along the errors' order."""
    return sum(float(each[: int((units[:, 0] == number).sum())].sum()) for number, each in errors.items())


def _among(order: Tensor, groups: list[int]) -> Tensor:
    return torch.isin(order[:, 0], torch.tensor(groups, dtype=torch.int64))
