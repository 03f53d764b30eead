"""The two factors that best stand for a layer, in one of its forms.

Both classes lay the weights out as [offsets, inputs, units]. An offset is a place in the second factor's
kernel, and the inputs are those under the first factor's. The layer is then about F S_t at each offset t,
where F is the first factor, and S_t the second's slice.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.ridge import factor, typical_variance

_ROUNDS, _STEPS_IN_A_ROUND = 2, 3  # Alternating further takes off only a few percent of the error.
_RIDGE = 1e-7


class Factors(NamedTuple):
    """A layer's two factors, each as a matrix of [inputs, units] in the layout of `as_matrix`."""

    first: Tensor
    second: Tensor
    product: Tensor  # The weights of the one layer that computes the same.


class Svd:
    """The truncated SVD of the weights alone. It stands in where a layer has no calibration."""

    def __init__(self, weights: Tensor, kernel: Sequence[int], form: int) -> None:
        """`weights` are [inputs, units]."""
        self._taps, self._offsets = math.prod(kernel[:form]), math.prod(kernel[form:])
        self._weights = self._by_offset(weights)
        squares, self._directions = self._decomposed()
        # For each rank from 0 on, the sum of the squares of the singular values that it drops.
        self.errors = torch.cat([squares.flip(0).cumsum(0).flip(0), squares.new_zeros(1)]).cpu()

    def factors(self, rank: int) -> Factors:
        first = self._directions[:, :rank]
        return self._balanced(first, first.T @ self._weights)

    def error_at(self, rank: int) -> float:
        """The error that the leading directions leave, in terms that all forms of a layer share."""
        return float(self.errors[rank])

    def _decomposed(self) -> tuple[Tensor, Tensor]:
        return _singular(self._weights.transpose(0, 1).flatten(1))

    def _by_offset(self, matrix: Tensor) -> Tensor:
        return matrix.float().unflatten(0, (self._taps, self._offsets, -1)).transpose(0, 1).flatten(1, 2)

    def _balanced(self, first: Tensor, second: Tensor) -> Factors:
        """Give each unit between the factors equal weight on both sides, which suits training."""
        product = (first @ second).unflatten(1, (self._taps, -1)).transpose(0, 1).flatten(0, 2)
        scales = (second.norm(dim=(0, 2)) / first.norm(dim=0)).sqrt()
        scales = scales.where(scales.isfinite() & (scales > 0), 1.0)
        return Factors(first * scales, (second / scales[:, None]).flatten(0, 1), product)


class CalibratedSvd(Svd):
    """The factors that add least to tr(Δᵀ H Δ G), by calibration's H and G.

    H is taken as T ⊗ C: the covariance C of the first factor's inputs, times the likeness T of the offsets.
    Then the SVD of C^½ W (T^½ ⊗ G^½) gives the best first factor of every rank. That is exact with one
    offset. With more, the two factors are then fitted in turn under the whole of H.
    """

    def __init__(self, layer: LayerError, kernel: Sequence[int], form: int) -> None:
        taps, offsets = math.prod(kernel[:form]), math.prod(kernel[form:])
        gram = layer.gram[0].to(torch.float32, copy=True)
        gram.diagonal().add_(layer.ridge[0])
        by_offsets = gram.view(taps, offsets, -1, taps, offsets, len(gram) // (taps * offsets))
        # H as [offsets, offsets, inputs, inputs].
        self._gram = by_offsets.permute(1, 4, 0, 2, 3, 5).flatten(4).flatten(2, 3).contiguous()
        self._layer = layer
        super().__init__(layer.weights[0], kernel, form)

    def factors(self, rank: int) -> Factors:
        first = self._directions[:, :rank]
        for _ in range(_ROUNDS if self._offsets > 1 else 0):
            first = self._better_first(first, self._second(first, self._pull))
        return self._balanced(first, self._second(first, self._times_gram(self._weights)))

    def error_at(self, rank: int) -> float:
        first = self._directions[:, :rank]
        lost = self._scaled - first @ self._second(first, self._pull)
        return float((lost * self._times_gram(lost)).double().sum())

    def _decomposed(self) -> tuple[Tensor, Tensor]:
        self._scaled = self._by_offset(self._layer.scaled[0])  # W G^½
        self._pull = self._times_gram(self._scaled)
        covariance = self._gram.diagonal().mean(dim=-1)  # C
        length = float(covariance.double().norm())
        self._likeness = self._gram.flatten(2) @ (covariance / length).flatten() / length  # T
        self._root = _root(covariance).float()
        weights = torch.einsum("tio,tu->iuo", self._scaled, _root(self._likeness).float()).flatten(1)
        squares, left = _singular(self._root.T @ weights)
        return squares, torch.linalg.solve_triangular(self._root.T, left, upper=True)

    def _times_gram(self, weights: Tensor) -> Tensor:
        return (self._gram @ weights).sum(dim=1)

    def _second(self, first: Tensor, pull: Tensor) -> Tensor:
        """The least-squares second factor for the weights W, given as `pull` = H W."""
        gram = (first.T @ self._gram @ first).transpose(1, 2).flatten(2).flatten(0, 1)
        solved = torch.cholesky_solve((first.T @ pull).flatten(0, 1).double(), _root(gram))
        return solved.float().unflatten(0, (self._offsets, -1))

    def _better_first(self, first: Tensor, second: Tensor) -> Tensor:
        """Steps of conjugate gradients on Σ H_tu F S_u S_tᵀ = Σ (H W)_t S_tᵀ, with T ⊗ C to precondition."""
        couplings = second[None] @ second[:, None].mT
        inverse = torch.cholesky_inverse(
            _root(torch.einsum("tu,tuab->ab", self._likeness, couplings))
        ).float()

        def pushed(x: Tensor) -> Tensor:
            return (self._gram @ x @ couplings).sum(dim=(0, 1))

        residual = (self._pull @ second.mT).sum(dim=0) - pushed(first)
        direction, before = torch.zeros_like(first), first.new_ones(())
        for _ in range(_STEPS_IN_A_ROUND):
            scaled = torch.cholesky_solve(residual, self._root) @ inverse
            size = (residual * scaled).sum()
            direction, before = scaled + (size / before).nan_to_num(0, 0, 0) * direction, size
            length = (size / (direction * (moved := pushed(direction))).sum()).nan_to_num(0, 0, 0)
            first, residual = first + length * direction, residual - length * moved
        return first


def _root(gram: Tensor) -> Tensor:
    """L with LLᵀ just above a matrix that may be singular, in float64."""
    gram = gram.double()[None]
    return factor(gram, _RIDGE * (gram.diagonal(dim1=1, dim2=2) + _RIDGE * typical_variance(gram)))[0]


def _singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The squares of the singular values, the largest first, and the left singular vectors."""
    if len(matrix) > matrix.shape[1]:  # The eigenvectors of the smaller side take far less time.
        basis, square = torch.linalg.qr(matrix)
        squares, left = _singular(square)
        return squares, basis @ left
    matrix = matrix.double()
    squares, left = torch.linalg.eigh(matrix @ matrix.T)
    return squares.flip(0).clamp_min(0), left.flip(1).float()
