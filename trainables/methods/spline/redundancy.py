"""Which units repeat another's line (section 4.3)."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.registry import Weighted, editing_rows, unit_rows
from trainables.methods.gram import gram_of
from trainables.surgery.groups import Group

_USUAL_EPS = 1e-5  # A frozen BatchNorm may not say which it adds.


@dataclass(frozen=True)
class Removals:
    """A layer's units in the order in which they go. The last one stays."""

    order: Tensor
    twins: Tensor  # The other unit of the pair for which each went.
    redundancy: Tensor  # The redundancy of that pair, which never falls along the order.


def redundancy(w: Tensor, b: Tensor, rho: float) -> Tensor:
    """The measure of eq. 3 for all pairs of units. A lower value is more redundant."""
    norms = w.norm(dim=1)
    # A unit with no weights draws no line, so it counts as parallel to every other.
    cosines = gram_of(w.T).div_(norms.outer(norms)).nan_to_num_(nan=1.0)
    # Coupled layers give a unit several biases. Their mean gap keeps ρ the same for any number of them.
    gaps = torch.cdist(b, b, p=1).mul_(rho / b.shape[1])
    return cosines.abs_().neg_().add_(1).add_(gaps)  # eq. 3, in place


def removals(w: Tensor, b: Tensor, rho: float) -> Removals:
    """Take the most redundant pair of survivors, remove the one with the smaller norm, and repeat."""
    norms, matrix = w.norm(dim=1).tolist(), redundancy(w, b, rho)
    values, alive = matrix.cpu().numpy(), np.ones(len(w), dtype=bool)

    def best_pair(unit: int) -> tuple[float, int, int]:
        """The unit's most redundant pair with a later survivor. Its value is infinite if there is none."""
        row = np.where(alive, values[unit], np.inf)
        row[: unit + 1] = np.inf
        partner = int(row.argmin())
        return float(row[partner]), unit, partner

    # A removal changes no other pair's redundancy, so a unit looks again only when its partner has gone.
    queue = sorted(map(best_pair, range(len(w))))
    twin_of: dict[int, int] = {}
    while len(twin_of) < len(w) - 1:
        _, first, second = heapq.heappop(queue)
        if alive[first] and alive[second]:
            weaker, stronger = (first, second) if norms[first] < norms[second] else (second, first)
            twin_of[weaker], alive[weaker] = stronger, False
        if alive[first]:
            heapq.heappush(queue, best_pair(first))
    last = int(alive.argmax())
    order, twins = torch.tensor([*twin_of, last]), torch.tensor([*twin_of.values(), last])
    return Removals(order, twins, matrix[order, twins])


def pair_cosines(w: Tensor, found: Removals, count: int) -> Tensor:
    """|cos| between each of the first `count` units to go and its twin."""
    gone, twins = w[found.order[:count]], w[found.twins[:count]]
    return ((gone * twins).sum(dim=1) / (gone.norm(dim=1) * twins.norm(dim=1))).nan_to_num(nan=1.0).abs()


def common_dimension(layers: list[Tensor], are_heads: Sequence[bool] = ()) -> list[Tensor]:
    """Each layer's rows on its own leading principal axes, as many as the smallest layer has.

    The rows are not centred: that would move the origin, and parallel rows would no longer be so.
    Attention's few heads do not count as the smallest layer, or they would leave all others a few axes.
    """
    counted = [w for w, heads in zip_longest(layers, are_heads) if len(w) > 1 and not heads] or layers
    dimension = min(min(w.shape) for w in counted)
    return [w @ torch.linalg.svd(w, full_matrices=False).Vh[:dimension].T for w in layers]


@torch.no_grad()
def merge_into_twins(model: nn.Module, group: Group, w: Tensor, found: Removals, count: int) -> None:
    """Let each twin stand in for its unit: behind a ReLU, c times the weights give c times the output."""
    pairs = zip(found.order[:count], found.twins[:count], strict=True)
    scales = [
        (unit, twin, float(w[unit].norm() / w[twin].norm())) for unit, twin in pairs if w[unit] @ w[twin] > 0
    ]
    for piece in group.consumers:
        with editing_rows(model.get_submodule(piece.layer)) as rows:
            positions = piece.columns(rows)
            # In order, since a twin may go later, and then hands on both shares.
            for unit, twin, scale in scales:
                rows[:, positions[twin]] += scale * rows[:, positions[unit]]


@torch.no_grad()
def partition_lines(model: nn.Module, group: Group, norm_after: dict[str, str]) -> tuple[Tensor, Tensor]:
    """One row of w and of b for each unit. The rows of coupled layers are joined."""
    layers = weighted_layers(model)
    norms = {name: model.get_submodule(norm_after[name]) for name in group.producers if name in norm_after}
    parts = {name: _folded(layers[name], norms.get(name)) for name in group.producers}
    w, b = (torch.cat([group.by_unit(name, part[i]) for name, part in parts.items()], dim=1) for i in (0, 1))
    return w, b


def _folded(layer: Weighted, norm: Any) -> tuple[Tensor, Tensor]:
    """A layer's w and b with its BatchNorm folded in, since that moves each unit's line."""
    w = unit_rows(layer).flatten(1).double()
    b = w.new_zeros(len(w)) if layer.bias is None else layer.bias.double()
    if norm is not None and norm.running_mean is not None and norm.running_var is not None:
        scale = (norm.running_var.double() + getattr(norm, "eps", _USUAL_EPS)).rsqrt()
        w, b = w * scale[:, None], (b - norm.running_mean) * scale
    if norm is not None and norm.weight is not None:
        w, b = w * norm.weight[:, None], b * norm.weight + norm.bias
    return w, b
