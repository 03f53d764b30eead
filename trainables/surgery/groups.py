"""Which channels can only be removed together."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Side = Literal["in", "out"]


@dataclass(frozen=True)
class Slice:
    """Where a group's units lie along one side of one layer."""

    layer: str
    side: Side
    positions: Tensor  # [units, k]. Behind a flatten, one channel is k inputs.


@dataclass(frozen=True)
class Group:
    """The units of one hidden layer, or of several that a residual connection ties together."""

    producers: tuple[str, ...]  # The weighted layers that compute the units, one row each.
    slices: tuple[Slice, ...]

    @property
    def width(self) -> int:
        return len(self.slices[0].positions)

    @property
    def consumers(self) -> list[Slice]:
        return [piece for piece in self.slices if piece.side == "in"]
