"""One layer's new weights, by least squares on its rows. Under a mask, each unit has other inputs left."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from trainables.layers.kinds.registry import unit_rows
from trainables.recovery.calibration import ridge
from trainables.recovery.calibration.moments import Moments, MomentSums
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import Reader, as_matrix, set_weights, weights_of
from trainables.recovery.calibration.ridge import above_rounding, factor
from trainables.recovery.calibration.stage import Calibration
from trainables.recovery.steps import Damage
from trainables.surgery.masks import mask_rows

_FEWEST_HELD_OUT = 8  # With fewer held-out rows, λ is not searched.
_RIDGE_FOR_FEW_ROWS = 1.0
_MOST_WIDENING = 2.0
_BLOCK = 128
_MOST_WORK = 2e10  # The multiplications that one layer's conjugate gradients may take.
_STEPS = (8, 300)


def first_guess(name: str, layer: Any, damage: Damage, calibration: Calibration) -> Tensor:
    """The weights that make up for the layer's own loss, if its other inputs were as before.

    The errors of earlier layers are noise to the rows' fit, which then needs a large λ. Pulled toward the
    surviving weights, it would leave much of this undone.
    """
    start, mask, stay = weights_of(layer), _mask_of(name, layer, damage), inputs_left(name, layer, damage)
    if stay is None and mask is None:
        return start
    before = LayerError.of(name, calibration)
    wanted = before.weights
    if (units := damage.kept_outputs.get(name)) is not None:
        wanted = wanted[:, :, units[: wanted.shape[2]].nonzero().flatten()]
    cross = before.gram @ wanted
    if mask is not None:
        # The sweep uses only the later inputs. A few steps from there bring in the earlier ones too.
        swept = sweep(before.gram, before.ridge, wanted, mask)
        return solve_masked(before.gram, cross, before.ridge, swept, mask)
    assert stay is not None
    return ridge.solve(before.among(stay), cross[:, stay], before.ridge[:, stay], start)


def inputs_left(name: str, layer: Any, damage: Damage) -> Tensor | None:
    """The rows of the dense layer's W that a cut has left, or None if it has left all."""
    if (kept := damage.kept_inputs.get(name)) is None:
        return None
    of_a_group = kept[: len(kept) // getattr(layer, "groups", 1)]
    return of_a_group.repeat(unit_rows(layer)[0, 0].numel()).nonzero().flatten().to(layer.weight.device)


def fit_layer(
    name: str,
    reader: Reader,
    sums: tuple[MomentSums, MomentSums],
    start: Tensor,
    damage: Damage,
    first: float,
) -> float:
    """Set a layer's weights from its fitted and held-out `sums`. Returns λ, searched from `first` on."""
    layer, (fitted, held_out), chosen = reader.layer, sums, _RIDGE_FOR_FEW_ROWS
    moments = fitted.result()
    if held_out.rows:
        judged = held_out.result()
        if held_out.rows >= _FEWEST_HELD_OUT:
            chosen = ridge.choose_ridge(moments, judged, start, first)
        moments = moments.joined(judged)
        del judged
    pull, shifts = chosen * ridge.typical_variance(moments.gram), _can_shift(name, reader, damage, moments)
    if (mask := _mask_of(name, layer, damage)) is not None:
        means = moments.x, moments.y, 1 - shifts
        weights = solve_masked(moments.gram, moments.cross, pull, start, mask, means)
    else:
        moments = moments if shifts.any() else moments.about(0 * moments.x, 0 * moments.y)
        weights = ridge.solve(moments.gram, moments.cross, pull, start)
    if reader.running_mean is not None and reader.shortcut is None:
        weights = _with_the_targets_spread(weights, moments)

    set_weights(layer, weights)
    shift = ((moments.y - moments.x @ weights) * shifts).flatten()
    if reader.running_mean is not None:
        reader.running_mean.sub_(shift.to(reader.running_mean))
    elif layer.bias is not None:
        layer.bias.add_(shift.to(layer.bias))
    return chosen


def _mask_of(name: str, layer: Any, damage: Damage) -> Tensor | None:
    is_masked = f"{name}.weight" in damage.masks
    return (
        as_matrix(layer, mask_rows(layer, name, damage.masks)).to(layer.weight.device).double()
        if is_masked
        else None
    )


def _can_shift(name: str, reader: Reader, damage: Damage, moments: Moments) -> Tensor:
    """1 for each unit whose mean can go into the BatchNorm behind it, or else into its bias."""
    everywhere, bias = torch.ones_like(moments.y), reader.layer.bias
    if reader.running_mean is not None:
        return everywhere
    trains = bias is not None and bias.requires_grad
    return damage.masks.get(f"{name}.bias", everywhere).view_as(everywhere).to(everywhere) * trains


def _with_the_targets_spread(weights: Tensor, moments: Moments) -> Tensor:
    """Widen the outputs again: least squares shrinks them, so fewer would pass the next activation."""
    spread = (weights * (moments.gram @ weights)).sum(dim=1, keepdim=True)
    return weights * (moments.spread / spread).sqrt().nan_to_num(1).clamp(1, _MOST_WIDENING)


def sweep(gram: Tensor, pull: Tensor, weights: Tensor, mask: Tensor) -> Tensor:
    """Mask the weights input by input, and let the later inputs make up for each, as in SparseGPT."""
    lower = factor(gram.flip(1, 2), pull.flip(1))
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    upper = torch.linalg.solve_triangular(lower, identity, upper=False).flip(1, 2)  # UᵀU = H⁻¹
    upper, weights, gone = (
        upper.div_(upper.diagonal(dim1=1, dim2=2)[:, :, None].clone()),
        weights.clone(),
        1 - mask,
    )
    for start in range(0, gram.shape[1], _BLOCK):
        end = min(start + _BLOCK, gram.shape[1])
        for j in range(start, end - 1):
            weights[:, j + 1 : end] -= upper[:, j, j + 1 : end, None] * (weights[:, j] * gone[:, j])[:, None]
        weights[:, end:] -= upper[:, start:end, end:].mT @ (weights[:, start:end] * gone[:, start:end])
    return weights * mask


def solve_masked(
    gram: Tensor, cross: Tensor, pull: Tensor, start: Tensor, mask: Tensor, means: Sequence[Tensor] = ()
) -> Tensor:
    """Solve each unit's own problem on its unmasked inputs, all at once by conjugate gradients.

    `means` are those of the inputs and the targets, and a 1 for each unit that has no bias to give its own.
    """
    pull, (x, y, no_bias) = above_rounding(gram, pull)[:, :, None], means or (0 * gram[:, :1], 0, 0)

    def times_gram(weights: Tensor) -> Tensor:
        return (gram @ weights + pull * weights + x.mT * (no_bias * (x @ weights))) * mask

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(dim=1, keepdim=True)

    diagonal = gram.diagonal(dim1=1, dim2=2)[:, :, None].clamp_min(0) + pull
    weights = start * mask
    residual = (cross + pull * weights + x.mT * no_bias * y) * mask - times_gram(weights)
    direction = residual / diagonal
    size = first_size = dot(residual, direction)
    affordable = int(_MOST_WORK / (weights.numel() * weights.shape[1]))
    for _ in range(min(max(affordable, _STEPS[0]), _STEPS[1])):
        if (size <= 1e-14 * first_size).all():
            break
        pushed = times_gram(direction)
        length = (size / dot(direction, pushed)).nan_to_num_(0, 0, 0)
        weights, residual = weights + length * direction, residual - length * pushed
        size, before = dot(residual, scaled := residual / diagonal), size
        direction = scaled + (size / before).nan_to_num_(0, 0, 0) * direction
    return weights
