"""Baseline: remove the units with the smallest sum of absolute incoming weights."""

import torch
from torch import Tensor, nn

from search_spaces.methods.baselines import L1Settings
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.number_types import wide
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Pruned
from trainables.surgery.groups import Group


class L1(KeepMethod[L1Settings]):
    """Ranks the dense model's units within each layer, or all together."""

    def prune(self) -> Pruned:
        dense = self.dense()
        scores = [incoming_l1(dense.model, group) for group in self.task.groups]
        return self.remove(dense, self.order_by_scope(dense.model, scores))


def incoming_l1(model: nn.Module, group: Group) -> Tensor:
    rows = [group.by_unit(name, unit_rows(model.get_submodule(name)).detach()) for name in group.producers]
    sums = wide(torch.cat(rows, dim=1)).abs().sum(dim=1)
    if not group.head_size:
        return sums
    # A head has the mean of its rows, so that it can be ranked beside units of one row.
    return sums / sum(piece.positions.shape[1] for piece in group.slices if piece.layer in group.producers)
