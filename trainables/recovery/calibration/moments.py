"""Weighted sums over a layer's rows. Their memory does not grow with the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

_BLOCK_ROWS = 768  # So many rows let a matrix product reach its full speed.
_ROUNDING = 1e-12  # An input whose variance is less, relative to its square, is a constant.
_STRIP = 384  # XᵀX is symmetric, so each strip of it begins at the diagonal.


@dataclass(frozen=True)
class Moments:
    """Weighted means over rows, in float64. Each has the layer's groups as its first axis."""

    weight: float
    x: Tensor  # [groups, 1, inputs]
    y: Tensor  # [groups, 1, units]
    gram: Tensor  # The mean of (x − x̄)(x − x̄)ᵀ.
    cross: Tensor  # The mean of (x − x̄)(y − ȳ)ᵀ.
    spread: Tensor  # The mean of (y − ȳ)², for each unit.

    def about(self, x: Tensor, y: Tensor) -> "Moments":
        """The moments about another point than the means. It uses up these moments."""
        dx, dy = self.x - x, self.y - y
        gram, cross = self.gram.baddbmm_(dx.mT, dx), self.cross.baddbmm_(dx.mT, dy)
        return Moments(self.weight, x, y, gram, cross, self.spread + dy.square())

    def joined(self, other: "Moments") -> "Moments":
        """The moments of the rows of both, which must be taken about their means. It uses up both."""
        share = other.weight / (total := self.weight + other.weight)
        x, y = self.x.lerp(other.x, share), self.y.lerp(other.y, share)
        own, other = self.about(x, y), other.about(x, y)
        gram, cross = own.gram.lerp_(other.gram, share), own.cross.lerp_(other.cross, share)
        return Moments(total, x, y, gram, cross, own.spread.lerp(other.spread, share))


class MomentSums:
    """Running sums over rows. Blocks of them are multiplied in float32, less the first block's mean."""

    def __init__(self) -> None:
        self.rows, self._weight = 0, 0.0
        self._waiting: list[tuple[Tensor, Tensor, Tensor]] = []

    def add(self, x: Tensor, y: Tensor, weights: Tensor) -> None:
        """Take in more rows. `x` is [groups, rows, inputs], and `y` is [groups, rows, units]."""
        if len(weights):
            self.rows += len(weights)
            self._waiting.append((x, y, weights[None, :, None]))
        if sum(each.shape[1] for each, *_ in self._waiting) >= _BLOCK_ROWS:
            self._multiply()

    def result(self) -> Moments:
        """The moments of all rows. They can be asked for only once, after the last rows."""
        self._multiply()
        x, y, weight = self._x / self._weight, self._y / self._weight, self._weight
        upper = self._gram.triu_()
        gram = upper.add_(upper.triu(1).mT).double().div_(weight).baddbmm_(x.mT, x, alpha=-1)
        cross = self._cross.double().div_(weight).baddbmm_(x.mT, y, alpha=-1)
        del self._gram
        spread = self._squares / weight - y.square()
        x, y = x + self._x_origin, y + self._y_origin
        varies = gram.diagonal(dim1=1, dim2=2)[:, None] > _ROUNDING * x.square() + 1e-30
        return Moments(weight, x, y, gram.mul_(varies).mul_(varies.mT), cross.mul_(varies.mT), spread)

    def _multiply(self) -> None:
        if not self._waiting:
            return
        x, y, weights = (torch.cat(parts, dim=1) for parts in zip(*self._waiting, strict=True))
        self._waiting.clear()
        if not self._weight:
            self._start(x, y)
        roots = weights.sqrt()
        x, y = x.sub_(self._x_origin).mul_(roots), y.sub_(self._y_origin).mul_(roots)
        self._weight += float(weights.double().sum())
        self._x += roots.mT @ x
        self._y += roots.mT @ y
        self._squares += y.square().sum(dim=1, keepdim=True)
        self._cross.baddbmm_(x.mT, y)
        for start in range(0, x.shape[2], _STRIP):
            strip = slice(start, start + _STRIP)
            self._gram[:, strip, start:].baddbmm_(x[:, :, strip].mT, x[:, :, start:])

    def _start(self, x: Tensor, y: Tensor) -> None:
        self._x_origin, self._y_origin = x.mean(dim=1, keepdim=True), y.mean(dim=1, keepdim=True)
        self._x = torch.zeros_like(self._x_origin, dtype=torch.float64)
        self._y = torch.zeros_like(self._y_origin, dtype=torch.float64)
        self._squares = torch.zeros_like(self._y)
        groups, _, inputs = x.shape
        self._gram, self._cross = x.new_zeros(groups, inputs, inputs), x.new_zeros(groups, inputs, y.shape[2])
