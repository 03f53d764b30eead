"""Putting two factors in a layer's place."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.factors import Split, empty_factors, kernel_of
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import set_weights, weights_of
from trainables.recovery.calibration.stage import Calibration
from trainables.recovery.low_rank.decomposition import CalibratedSvd, Factors, Svd
from trainables.recovery.refit.layer_fit import first_guess, inputs_left
from trainables.recovery.steps import Damage
from trainables.runtime.progress import tracked


@torch.no_grad()
def factorise(
    model: nn.Module, splits: Mapping[str, Split], damage: Damage, calibration: Calibration, refits: bool
) -> Damage:
    """Factorise layers of a model that has this `damage` already. Returns all of its damage.

    The refit leaves first factors as they are. So if it `refits`, they make up for any lost inputs here.
    """
    for name, (form, rank) in tracked(splits.items(), "factorising"):
        layer = model.get_submodule(name)
        if name not in calibration:
            factors = Svd(weights_of(layer)[0], kernel_of(layer), form).factors(rank)
            place(model, name, splits[name], factors)
            continue
        weights = first_guess(name, layer, damage, calibration) if refits else weights_of(layer)
        dense, units = LayerError.of(name, calibration), damage.kept_outputs.get(name)
        left = dense.of_the_rest(weights, inputs_left(name, layer, damage), units)
        factors = CalibratedSvd(left, kernel_of(layer), form).factors(rank)
        wanted = (dense.mean @ dense.weights)[..., slice(None) if units is None else units.to(weights.device)]
        means = wanted if refits else left.mean @ weights
        place(model, name, splits[name], factors, (means - left.mean @ factors.product.double()).flatten())
    return damage.with_factors(splits)


@torch.no_grad()
def place(model: nn.Module, name: str, split: Split, factors: Factors, shift: Tensor | None = None) -> None:
    """Replace a layer by its factors. `shift` is added to its bias."""
    layer: Any = model.get_submodule(name)
    first, second = pair = empty_factors(layer, split)
    set_weights(first, factors.first[None])
    set_weights(second, factors.second[None])
    for part in (layer.bias, shift):
        if part is not None:
            second.get_parameter("bias").add_(part.to(layer.weight))
    model.set_submodule(name, pair)
