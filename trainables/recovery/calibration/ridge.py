"""Ridge regression toward the weights that survived: W = (H + λI)⁻¹ (C + λW₀)."""

from functools import cache

import torch
from torch import Tensor

from trainables.outcome import Diverged
from trainables.recovery.calibration.moments import Moments

# λ is one of these times the mean of H's diagonal.
RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0)
USUAL_RIDGE = 1e-2

_LEAST_GAIN = 0.01  # A λ below the usual one must gain this much, since its larger weights train worse.
_JUDGED_UNITS = 64


def typical_variance(gram: Tensor) -> Tensor:
    """The mean of H's diagonal for each group, or 1 where every input is dead and λ does not matter."""
    mean = gram.diagonal(dim1=1, dim2=2).mean(dim=1, keepdim=True)
    return mean.where(mean > 0, 1.0)


def factor(gram: Tensor, ridge: Tensor) -> Tensor:
    """L with LLᵀ = H + diag(ridge). Rounding can leave H just short of positive, and then the ridge grows."""
    return _factor_and_ridge(gram, ridge)[0]


def above_rounding(gram: Tensor, ridge: Tensor) -> Tensor:
    """Grow `ridge` until half of it makes H positive, for a solver that has no factor to tell it so."""
    most_rounding = torch.finfo(torch.float32).eps * gram.diagonal(dim1=1, dim2=2).sum(dim=1, keepdim=True)
    return ridge if (ridge / 2 > most_rounding).all() else 2 * _factor_and_ridge(gram, ridge / 2)[1]


def _factor_and_ridge(gram: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    diagonal = gram.diagonal(dim1=1, dim2=2)
    own = diagonal.clone()
    try:
        for power in range(8):
            diagonal.copy_(own + (grown := ridge * 10**power))
            lower, failed = torch.linalg.cholesky_ex(gram)
            if not failed.any():
                return lower, grown
    finally:
        diagonal.copy_(own)
    raise Diverged("the calibration data gives activations that are NaN or infinite. Check its values.")


def solve(gram: Tensor, cross: Tensor, pull: Tensor, start: Tensor) -> Tensor:
    """Solve for W, with `start` as W₀. `pull` is λ, for each group or for each of its inputs."""
    return torch.cholesky_solve(cross + pull[:, :, None] * start, factor(gram, pull))


def choose_ridge(fitted: Moments, held_out: Moments, start: Tensor, first: float) -> float:
    """Choose λ, by going from `first` in the direction in which the error on the held-out rows falls."""
    some = slice(None, None, max(1, start.shape[2] // _JUDGED_UNITS))

    @cache
    def error(place: int) -> float:
        pull = RIDGES[place] * typical_variance(fitted.gram)
        dtype = torch.float32 if RIDGES[place] > USUAL_RIDGE else torch.float64  # A large λ needs no float64.
        problem = fitted.gram, fitted.cross[..., some], pull, start[..., some]
        weights = solve(*(each.to(dtype) for each in problem)).double()
        off_centre = (held_out.x - fitted.x) @ weights - (held_out.y - fitted.y)[..., some]
        explained = weights * (2 * held_out.cross[..., some] - held_out.gram @ weights)
        return float(off_centre.square().sum() + held_out.spread[..., some].sum() - explained.sum())

    def is_better_than_next(place: int) -> bool:
        return error(place) < (1 - _LEAST_GAIN * (RIDGES[place] < USUAL_RIDGE)) * error(place + 1)

    place = start_place = RIDGES.index(first)
    while place > 0 and is_better_than_next(place - 1):
        place -= 1
    while start_place <= place < len(RIDGES) - 1 and not is_better_than_next(place):
        place += 1
    return RIDGES[place]
