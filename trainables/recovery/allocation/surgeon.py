"""The order of Optimal Brain Surgeon: remove the unit that costs least, update the others, and repeat."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from trainables.recovery.allocation.unit_curves import unit_columns
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.ridge import factor
from trainables.recovery.calibration.stage import Calibration
from trainables.surgery.groups import Group

RIDGE_SHARE = 0.05  # λ is what a duplicate costs, which must stay below any unit that matters.
_STEPS = 32  # At most one part in so many goes between two updates of all units' costs.


def surgeon_order(model: nn.Module, group: Group, calibration: Calibration) -> Tensor:
    """The order in which a group's units go. A unit's cost is summed over the layers that read it."""
    readers = [
        _Surgery.of(LayerError.of(piece.layer, calibration), unit_columns(model, piece))
        for piece in group.consumers
    ]
    left, step, order = torch.arange(group.width), max(1, group.width // _STEPS), []
    while len(left):
        # Two duplicates are both cheap until one has gone, so a step's units are still picked one by one.
        cheap = _costs(readers).argsort(stable=True)[: 2 * step].cpu()
        gone = cheap[_one_by_one([each.of_units(cheap) for each in readers], min(step, len(left)))]
        order.append(left[gone])
        left, readers = _without(gone, left, readers)
    return torch.cat(order)


def _one_by_one(readers: list["_Surgery"], count: int) -> Tensor:
    left, picked = torch.arange(readers[0].weights.shape[1]), []
    for _ in range(count):
        picked.append(left[unit := _costs(readers).argmin()[None].cpu()])
        left, readers = _without(unit, left, readers)
    return torch.cat(picked)


def _without(gone: Tensor, left: Tensor, readers: list["_Surgery"]) -> tuple[Tensor, list["_Surgery"]]:
    stay = torch.ones(len(left)).index_fill_(0, gone, 0).nonzero().flatten()
    return left[stay], [each.without(gone, stay) for each in readers]


def _costs(readers: list["_Surgery"]) -> Tensor:
    return torch.stack([each.costs() for each in readers]).sum(dim=0)


@dataclass(frozen=True)
class _Surgery:
    """One reader's A = (H + λI)⁻¹ and W, for the units of one group that are left."""

    inverse: Tensor  # [groups, units, k, units, k]
    weights: Tensor  # [groups, units, k, outputs]

    @classmethod
    def of(cls, layer: LayerError, columns: Tensor) -> "_Surgery":
        flat = columns.flatten().to(layer.gram.device)
        inverse = (
            torch.cholesky_inverse(factor(layer.gram, RIDGE_SHARE * layer.ridge))
            .mT.index_select(1, flat)
            .index_select(2, flat)
        )
        return cls(
            inverse.view(-1, *columns.shape, *columns.shape),
            layer.scaled[:, flat].unflatten(1, columns.shape),
        )

    def costs(self) -> Tensor:
        """tr(W_Pᵀ A_PP⁻¹ W_P) for each unit."""
        blocks = self.inverse.diagonal(dim1=1, dim2=3).movedim(-1, 1)
        solved = torch.linalg.solve(blocks, self.weights @ self.weights.mT)
        return solved.diagonal(dim1=2, dim2=3).sum(dim=(0, 2))

    def of_units(self, units: Tensor) -> "_Surgery":
        return _Surgery(self._block(units, units), self.weights[:, units])

    def without(self, gone: Tensor, stay: Tensor) -> "_Surgery":
        """W −= A_:P A_PP⁻¹ W_P and A −= A_:P A_PP⁻¹ A_P:."""
        left, across = self.of_units(stay), _flat(self._block(gone, stay))
        moved = torch.linalg.solve(_flat(self._block(gone, gone)), across).mT
        left.weights.flatten(1, 2).baddbmm_(moved, self.weights[:, gone].flatten(1, 2), alpha=-1)
        _flat(left.inverse).baddbmm_(moved, across, alpha=-1)
        return left

    def _block(self, rows: Tensor, columns: Tensor) -> Tensor:
        """A's block for these units. It is picked in one pass over the matrix, in runs of k numbers."""
        groups, units, k = self.inverse.shape[:3]
        starts = torch.arange(groups * units * k).view(groups, units, k, 1)[:, rows] * units
        runs = (starts + columns).flatten().to(self.inverse.device)
        return self.inverse.view(-1, k).index_select(0, runs).view(groups, len(rows), k, len(columns), k)


def _flat(blocks: Tensor) -> Tensor:
    return blocks.flatten(3).flatten(1, 2)
