"""Least squares under a mask, where each unit has other inputs left."""

from collections.abc import Sequence

import torch
from torch import Tensor

from trainables.recovery.calibration.ridge import above_rounding, factor

_BLOCK = 128
_MOST_WORK = 2e10  # The multiplications that one layer's conjugate gradients may take.
_STEPS = (8, 300)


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
