"""The module that takes a span's place: x -> AᵀΦ(x).

Models that users have saved with torch.save name these classes, so they keep their names and this module.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from trainables.layers.kinds.base import AddedLayer
from trainables.methods.edmd.tensor_train import TensorTrain, core_shapes


class Gaussians(nn.Module):
    """The RBF dictionary: x, then exp(−ε‖x − c‖²) for each centre c. Centres are frozen parameters."""

    def __init__(self, inputs: int, centres: int, epsilon: float) -> None:
        super().__init__()
        self.epsilon = epsilon
        self.centres = nn.Parameter(torch.zeros(centres, inputs), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        squared = x.square().sum(1, keepdim=True) - 2 * x @ self.centres.T + self.centres.square().sum(1)
        return torch.cat([x, torch.exp(-self.epsilon * squared)], dim=1)


class Monomials(nn.Module):
    """Every product of 1 to `degree` inputs. Dividing x by `scale` first spans the same functions."""

    factors: Tensor

    def __init__(self, inputs: int, degree: int, scale: float) -> None:
        super().__init__()
        self.scale = scale
        # Position 0 holds a 1, which pads the products of lower degree. The first product is the constant.
        products = list(combinations_with_replacement(range(inputs + 1), degree))[1:]
        self.register_buffer("factors", torch.tensor(products).T.contiguous(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        padded = torch.cat([torch.ones_like(x[:, :1]), x / self.scale], dim=1)
        monomials = padded[:, self.factors[0]]
        for factor in self.factors[1:]:
            monomials = monomials * padded[:, factor]
        return monomials


@dataclass(frozen=True)
class Shape:
    """Everything that decides a block's size."""

    inputs: int  # D
    outputs: int
    centres: int = 0
    degree: int | None = None  # None for the RBF dictionary.
    rank: int | None = None
    tt_ranks: Sequence[int] = ()  # Empty unless the dictionary is a tensor train.

    @property
    def functions(self) -> int:
        """The size L of the dictionary, the constant included."""
        if self.tt_ranks:
            return 1 + self.tt_ranks[-1]
        if self.degree is None:
            return 1 + self.inputs + self.centres
        return math.comb(self.inputs + self.degree, self.degree)

    @property
    def factored(self) -> bool:
        return (
            self.rank is not None
            and self.rank * (self.functions + self.outputs) < self.functions * self.outputs
        )

    @property
    def params(self) -> int:
        return self.macs + self.left_width + 2 * len(self.tt_ranks)

    @property
    def macs(self) -> int:
        second_factor = self.left_width * self.outputs if self.factored else 0
        cores = sum(map(math.prod, core_shapes(self.degree or 0, self.tt_ranks)))
        return cores + self.centres * self.inputs + (self.functions - 1) * self.left_width + second_factor

    @property
    def left_width(self) -> int:
        return self.rank if self.rank and self.factored else self.outputs

    def dictionary(self, scale: float) -> nn.Module:
        """Φ without its constant. `scale` is ε for the Gaussians, and the inputs' divisor for monomials."""
        if self.degree is None:
            return Gaussians(self.inputs, self.centres, scale)
        if self.tt_ranks:
            return TensorTrain(self.degree, self.tt_ranks)
        return Monomials(self.inputs, self.degree, scale)


class KoopmanBlock(AddedLayer):
    """The map x -> AᵀΦ(x). The constant's row of A is `left`'s bias, and `right` is any second factor."""

    stored_name = "edmd"

    def __init__(self, shape: Shape, scale: float) -> None:
        super().__init__()
        self.shape, self.scale = shape, scale
        width = shape.left_width
        self.dictionary = shape.dictionary(scale)
        self.left = nn.Linear(shape.functions - 1, width)
        self.right = nn.Linear(width, shape.outputs, bias=False) if shape.factored else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        # Half precision would ruin the fit. So in such a model, the block alone stays in float32.
        if x.dtype != self.left.weight.dtype:
            return KoopmanBlock.forward(self, x.to(self.left.weight.dtype)).to(x.dtype)
        return self.right(self.left(self.dictionary(x)))

    def as_stored(self) -> dict[str, Any]:
        return {"shape": asdict(self.shape), "scale": self.scale}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "KoopmanBlock":
        return cls(Shape(**stored["shape"]), stored["scale"])

    @classmethod
    def of(cls, block: "KoopmanBlock", **stored: Any) -> "KoopmanBlock":
        """A block of this class with the fit of another. `stored` is what else this class stores."""
        own = cls.from_stored(block.as_stored() | stored).to(block.left.weight)
        own.load_state_dict(block.state_dict())
        return own.train(block.training)


class BothSigns(AddedLayer):
    """Carries x past an activation f: for ReLU, GELU and SiLU alike, f(x) − f(−x) = x."""

    stored_name = "edmd_both_signs"
    axis = -1

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([x, -x], dim=self.axis)

    @classmethod
    def undo(cls, activated: Tensor) -> Tensor:
        positive, negative = activated.chunk(2, dim=cls.axis)
        return positive - negative

    def as_stored(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "BothSigns":
        return cls()


class Open(AddedLayer):
    """Takes the place of a gated MLP's plain branch, so that the product is what the activation gives."""

    stored_name = "edmd_open"

    def forward(self, x: Tensor) -> Tensor:
        return x.new_ones(())

    def as_stored(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Open":
        return cls()


class TokenBlock(KoopmanBlock):
    """The block for each token, as a feed-forward block's second layer. `BothSigns` is the first."""

    stored_name = "edmd_tokens"

    def forward(self, activated: Tensor) -> Tensor:
        x = BothSigns.undo(activated)
        return super().forward(x.reshape(-1, self.shape.inputs)).reshape(*x.shape[:-1], self.shape.outputs)


class BothSignsOfChannels(BothSigns):
    """Carries a map of channels past any number of ReLUs that are left in a residual branch."""

    stored_name = "edmd_both_signs_of_channels"
    axis = 1

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).clamp_min(0)  # Unlike relu, this lets an in-place ReLU follow.


class PatchBlock(KoopmanBlock):
    """The block for the patch around each position, as a residual branch's last layer."""

    stored_name = "edmd_patches"

    def __init__(self, shape: Shape, scale: float, kernel: Sequence[int]) -> None:
        super().__init__(shape, scale)
        self.kernel = tuple(kernel)

    def forward(self, activated: Tensor) -> Tensor:
        x = BothSignsOfChannels.undo(activated)
        y = super().forward(patches_of(x, self.kernel).reshape(-1, self.shape.inputs))
        return y.reshape(-1, *x.shape[2:], self.shape.outputs).permute(0, 3, 1, 2).contiguous()

    def as_stored(self) -> dict[str, Any]:
        return super().as_stored() | {"kernel": [*self.kernel]}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "PatchBlock":
        return cls(Shape(**stored["shape"]), stored["scale"], stored["kernel"])


def patches_of(maps: Tensor, kernel: Sequence[int]) -> Tensor:
    """[samples, height, width, inputs]: the channels of all positions under a kernel of odd sizes."""
    (rows, columns), (height, width) = kernel, maps.shape[2:]
    padded = functional.pad(maps, (columns // 2, columns // 2, rows // 2, rows // 2)).permute(0, 2, 3, 1)
    taps = product(range(rows), range(columns))
    return torch.cat([padded[:, y : y + height, x : x + width] for y, x in taps], dim=3)
