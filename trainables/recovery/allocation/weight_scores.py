"""The error that masking weights leaves after a refit."""

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.kinds.registry import weighted_kind
from trainables.recovery.allocation.widths import rising
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import as_rows
from trainables.recovery.calibration.ridge import factor
from trainables.recovery.calibration.stage import Calibration
from trainables.runtime.progress import tracked
from trainables.surgery.masks import Prices, by_parameter, is_weight, prunable

_TIE_BREAK = 1e-6


def surgeon_scores(model: nn.Module, name: str, calibration: Calibration) -> Tensor:
    """w² / U_jj² as `unit_rows`, with U the upper Cholesky factor of H⁻¹.

    1 / U_jj² is the variance of input j that the later inputs leave unexplained. H's own factor has it on its
    diagonal, once the inputs are reversed.
    """
    layer = LayerError.of(name, calibration)
    lower = factor(layer.gram.flip(1, 2), layer.ridge.flip(1))
    unexplained = lower.diagonal(dim1=1, dim2=2).flip(1).square()
    return as_rows(
        model.get_submodule(name), layer.weights.square() * layer.sensitivity * unexplained[:, :, None]
    )


def allocated_scores(
    model: nn.Module, scores: Tensor, prices: Prices, calibration: Calibration, allowed: int
) -> Tensor:
    """θ's scores in the same order within each layer, but equal to the error for the size that each saves.

    A layer whose error is not known keeps as large a share as all layers do together.
    """
    parts, parameters = by_parameter(model, scores.double()), prunable(model)
    keep = (allowed - prices.fixed) / sum(price * len(parts[name]) for name, price in prices.each.items())
    for name in tracked([*filter(is_weight, prices.each)], "allocating weights"):
        order, owner = parts[name].argsort(stable=True), name.rpartition(".")[0]
        ranks = torch.linspace(0, 1, len(order), dtype=torch.float64, device=order.device)
        if owner in calibration:
            merits = _errors_along(order, model, owner, calibration).to(ranks) / prices.each[name]
        else:
            merits = torch.where(ranks > 1 - keep, torch.finfo(torch.float32).max, 0.0).to(ranks)
        parts[name] = torch.empty_like(ranks)
        parts[name][order] = (merits + 1e-100) * (1 + _TIE_BREAK * ranks)
    for name, parameter in parameters.items():
        # A bias is cheap and takes the fit's mean, so it ranks with its layer's better weights.
        if not is_weight(name) and (weight := name.replace(".bias", ".weight")) in parts:
            parts[name] = parts[weight].mean().expand(parameter.numel())
    return torch.cat(list(parts.values()))


def _errors_along(order: Tensor, model: nn.Module, name: str, calibration: Calibration) -> Tensor:
    """Each weight's own error, less the share that the others still make up for when its turn comes.

    That share is the one that whole inputs show, when they go in a random order.
    """
    layer, error = model.get_submodule(name), LayerError.of(name, calibration)
    variances = error.gram.diagonal(dim1=1, dim2=2) + error.ridge
    alone = error.weights.square() * error.sensitivity * variances[:, :, None]
    shuffled = torch.randperm(alone.shape[1], generator=torch.Generator().manual_seed(0))
    before = alone.sum(dim=(0, 2))[shuffled].cpu().numpy() + 1e-100
    left = rising(error.removing(shuffled).errors().cpu().numpy() / before, before)
    own = weighted_kind(layer).swap_layout(layer, as_rows(layer, alone)).flatten()[order].cpu().numpy()
    return torch.from_numpy(rising(own * left[np.arange(len(own)) * len(left) // len(own)]))
