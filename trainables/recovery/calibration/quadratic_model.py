"""What changing one layer's weights costs, by calibration's quadratic model of the loss."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from trainables.layers.kinds.registry import unit_rows
from trainables.recovery.calibration.ridge import factor, typical_variance
from trainables.recovery.calibration.stage import Calibration

_LEAST_RIDGE = 1e-5


@dataclass(frozen=True)
class LayerError:
    """Changing the weights by Δ adds tr(Δᵀ H Δ G) to the loss. Each tensor has the groups first."""

    gram: Tensor  # H, [groups, inputs, inputs]
    ridge: Tensor  # What is added to H's diagonal.
    mean: Tensor  # The inputs' mean, [groups, 1, inputs]
    weights: Tensor  # W, [groups, inputs, units]
    root: Tensor  # L with LLᵀ = G, or only the root of G's diagonal as [groups, 1, units].
    sensitivity: Tensor  # G's diagonal, [groups, 1, units]

    @classmethod
    def of(cls, layer: str, calibration: Calibration) -> "LayerError":
        stored = {name: value.double() for name, value in calibration.moments(layer).items()}
        gram, rows = stored.pop("gram"), float(stored.pop("rows"))
        # With few rows, inputs seem to predict each other better than they do.
        share = min(max((gram.shape[1] / rows) ** 2, _LEAST_RIDGE), 1.0)
        ridge = share * (gram.diagonal(dim1=1, dim2=2).clamp_min(0) + 0.1 * typical_variance(gram))
        return cls(gram, ridge, **stored)

    @cached_property
    def scaled(self) -> Tensor:
        """W times a square root of G."""
        return self.weights * self.root if self.root.shape[1] == 1 else self.weights @ self.root

    def of_the_rest(self, weights: Tensor, inputs: Tensor | None, units: Tensor | None) -> "LayerError":
        """The model of a layer that has only these `inputs` and `units` left, with other weights."""
        left = replace(self, weights=weights)
        if inputs is not None:
            left = replace(
                left, gram=self.among(inputs), ridge=self.ridge[:, inputs], mean=self.mean[..., inputs]
            )
        if units is None:
            return left
        root = (
            self.root[..., units] if self.root.shape[1] == 1 else torch.linalg.qr(self.root[:, units].mT).R.mT
        )
        return replace(left, root=root, sensitivity=self.sensitivity[..., units])

    def removing(self, columns: Tensor) -> "Removal":
        stay = torch.ones(self.gram.shape[1], dtype=torch.bool)
        stay[columns] = False
        order = torch.cat([stay.nonzero().flatten(), columns.flip(0)]).to(self.gram.device)
        return Removal(self, order, factor(self.among(order), self.ridge[:, order]), len(columns))

    def among(self, columns: Tensor) -> Tensor:
        return self.gram.index_select(1, columns).index_select(2, columns)


@dataclass(frozen=True)
class Removal:
    """Inputs that go one after another. With the first to go put last, one factor serves every width."""

    layer: LayerError
    order: Tensor
    lower: Tensor
    count: int

    def errors(self) -> Tensor:
        """The error that each input adds when its turn comes: the squares of its row of LᵀW."""
        last = slice(len(self.order) - self.count, None)
        rows = self.lower[:, last, last].mT @ self.layer.scaled[:, self.order[last]]
        return rows.square().sum(dim=(0, 2)).flip(0)

    def weights_without(self, count: int) -> Tensor:
        """The weights with the first `count` inputs at zero, and the others making up for them."""
        stay, gone = self.order.split([split := len(self.order) - count, count])
        weights = self.layer.weights.index_fill(1, gone, 0)
        lost = self.lower[:, split:, :split].mT @ self.layer.weights[:, gone]
        weights[:, stay] += torch.linalg.solve_triangular(self.lower[:, :split, :split].mT, lost, upper=True)
        return weights


def columns_of(layer: torch.nn.Module, channels: Tensor) -> Tensor:
    """The rows of W that each of these input channels is, along a new last axis."""
    rows = unit_rows(layer)
    return channels[..., None] + rows.shape[1] * torch.arange(rows[0, 0].numel())
