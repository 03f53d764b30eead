"""Baseline: ThiNet (Luo, Wu and Lin). Remove the units whose sum the next layer misses least."""

import torch
from torch import Tensor, nn

from search_spaces.errors import first_few
from search_spaces.methods.baselines import ThinetSettings
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Pruned
from trainables.methods.baselines.l1 import incoming_l1
from trainables.recovery.allocation.unit_curves import is_calibrated, unit_columns
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import set_weights, weights_of
from trainables.recovery.calibration.stage import Calibration
from trainables.surgery.groups import Group, Slice
from trainables.surgery.ordering import ascending
from trainables.training.stages import Stage

_RIDGE = 1e-4  # This share of a unit's mean square holds the scale of a dead or duplicated unit near 1.
_MOST_NAMED = 6


class Thinet(KeepMethod[ThinetSettings]):
    """Picks units greedily by what they add to their readers' outputs, and rescales those that stay."""

    def stages(self) -> list[Stage]:
        return [*filter(None, [self.calibration_run])]

    def prune(self) -> Pruned:
        dense, groups, calibration = self.dense(), self.task.groups, self.open_calibration()
        products = {
            number: [contribution_products(dense.model, piece, calibration) for piece in group.consumers]
            for number, group in enumerate(groups)
            if group.consumers and is_calibrated(group, calibration)
        }
        orders = [
            greedy_order(torch.stack(products[number]).sum(dim=0))
            if number in products
            else ascending(incoming_l1(dense.model, group))
            for number, group in enumerate(groups)
        ]
        units = self.surplus(dense.model, self.order_by_layers(dense.model, orders))
        for number, each in () if self.refits else products.items():  # A refit would overrule the scales.
            _rescale(dense.model, groups[number], each, units[units[:, 0] == number, 1])
        pruned = self.cut_units(Pruned(dense.model, dense.spent), units)
        if unknown := [group.producers[0] for number, group in enumerate(groups) if number not in products]:
            names = first_few(unknown, _MOST_NAMED)
            pruned.notes.append(f"l1 ranks the units of {names}, since what reads them is not calibrated.")
        return pruned


def contribution_products(model: nn.Module, piece: Slice, calibration: Calibration) -> Tensor:
    """[units, units]: the mean of x̂_j x̂_k, where x̂_j is what unit j adds to one output of the reader."""
    layer, columns = LayerError.of(piece.layer, calibration), unit_columns(model, piece)
    flat = columns.flatten().to(layer.gram.device)
    mean, weights = layer.mean[:, :, flat], layer.weights[:, flat]
    by_column = (layer.among(flat) + mean.mT @ mean) * (weights @ weights.mT)
    return by_column.view(-1, *columns.shape, *columns.shape).sum(dim=(0, 2, 4)).cpu()


def greedy_order(products: Tensor) -> Tensor:
    """ThiNet's order: each next unit is that with which (Σ x̂_j)², over all that have gone, is least."""
    added, order = products.diagonal().clone(), []
    for _ in range(len(products)):
        order.append(unit := int(added.argmin()))
        added += 2 * products[unit]
        added[unit] = torch.inf
    return torch.tensor(order)


def channel_scales(products: Tensor, gone: Tensor) -> Tensor:
    """For each unit that stays, the factor by which they together come nearest to the sum over all."""
    scales = torch.ones(len(products), dtype=products.dtype)
    stay = scales.index_fill(0, gone, 0).nonzero().flatten()
    ridge = (_RIDGE * products.diagonal().mean()).clamp_min(1e-30) * torch.eye(len(stay))
    lost = products[stay][:, gone].sum(dim=1)
    return scales.index_add(0, stay, torch.linalg.solve(products[stay][:, stay] + ridge, lost))


@torch.no_grad()
def _rescale(model: nn.Module, group: Group, products: list[Tensor], gone: Tensor) -> None:
    for piece, each in zip(group.consumers, products, strict=True):
        if len(gone) and (layer := model.get_submodule(piece.layer)).get_parameter("weight").requires_grad:
            weights = weights_of(layer)
            weights[:, unit_columns(model, piece)] *= channel_scales(each, gone).to(weights)[:, None, None]
            set_weights(layer, weights)
