"""You, Balestriero et al., Max-Affine Spline Insights Into Deep Network Pruning (TMLR), section 4.3.

Each unit draws a line through its layer's input space. Of two units with nearly the same line, one can go.
"""

import torch
from torch import Tensor, nn

from search_spaces.methods import SplineSettings
from trainables.layers import BatchNorm, Weighted, batch_norms, weighted_layers
from trainables.methods.base import KeepMethod, Pruned
from trainables.surgery.groups import Group
from trainables.surgery.ordering import by_layer


class Spline(KeepMethod[SplineSettings]):
    def prune(self) -> Pruned:
        dense = self.dense()
        lines = (partition_lines(dense.model, group, self.task.norm_after) for group in self.task.groups)
        return self.remove(dense, by_layer([removal_order(w, b, self.settings.rho) for w, b in lines]))


def redundancy(w: Tensor, b: Tensor, rho: float) -> Tensor:
    """For all pairs of units. Lower is more redundant."""
    norms = w.norm(dim=1)
    # A unit with no weights draws no line, so it counts as parallel to every other.
    cosines = (w @ w.T / norms.outer(norms)).nan_to_num_(nan=1.0)
    return (1 - cosines.abs()) + rho * torch.cdist(b, b, p=1)  # eq. 3


def removal_order(w: Tensor, b: Tensor, rho: float) -> Tensor:
    """Take the most redundant pair of survivors, remove the one with the smaller norm, and repeat."""
    count, norms = len(w), w.norm(dim=1).tolist()
    pairs = torch.triu_indices(count, count, offset=1)
    # A removal changes no other pair's redundancy, so one sort serves them all.
    pairs = pairs[:, redundancy(w, b, rho)[pairs[0], pairs[1]].argsort(stable=True)]
    alive = torch.ones(count, dtype=torch.bool)
    order: dict[int, None] = {}
    for block in pairs.split(4 * count, dim=1):
        for first, second in block[:, alive[block].all(dim=0)].T.tolist():
            if first not in order and second not in order:
                weaker = first if norms[first] < norms[second] else second
                order[weaker] = None
                alive[weaker] = False
    return torch.tensor([*order, int(alive.nonzero())])


@torch.no_grad()
def partition_lines(model: nn.Module, group: Group, norm_after: dict[str, str]) -> tuple[Tensor, Tensor]:
    """One row of w and of b for each unit. The rows of coupled layers are joined."""
    layers, norms = weighted_layers(model), batch_norms(model)
    parts = [_folded(layers[name], norms.get(norm_after.get(name, ""))) for name in group.producers]
    return torch.cat([w for w, _ in parts], dim=1), torch.stack([b for _, b in parts], dim=1)


def _folded(layer: Weighted, norm: BatchNorm | None) -> tuple[Tensor, Tensor]:
    """BatchNorm moves the line, and a layer ahead of it has no bias of its own."""
    w = layer.weight.flatten(1).double()
    b = w.new_zeros(len(w)) if layer.bias is None else layer.bias.double()
    if norm is not None and norm.running_mean is not None and norm.running_var is not None:
        scale = (norm.running_var.double() + norm.eps).rsqrt()
        w, b = w * scale[:, None], (b - norm.running_mean) * scale
    if norm is not None and norm.affine:
        w, b = w * norm.weight[:, None], b * norm.weight + norm.bias
    return w, b
