"""Which channels can only be removed together."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from torch import Tensor

from trainables.layers.kinds.base import Side
from trainables.layers.stack import Stack

_FEWEST_WIDTHS = 4


@dataclass(frozen=True)
class Slice:
    """Where a group's units lie along one side of one layer."""

    layer: str
    side: Side
    positions: Tensor  # [units, k]. Behind a flatten, one channel is k inputs.
    runs_plainly: bool = True  # False for a layer that a plain call in eval mode does not reach.
    # The layer's tensors that this side leaves alone, even once a cut gives it the width of their axis.
    spared: tuple[str, ...] = ()

    def columns(self, rows: Tensor) -> Tensor:
        """The positions along a reader's `unit_rows`, which in a grouped convolution all groups share."""
        return self.positions % rows.shape[1]


@dataclass(frozen=True)
class FreeVector:
    """A parameter or buffer of no known layer, with an entry for each unit, such as a layer scale."""

    name: str
    axis: int
    positions: Tensor  # [units, k]


@dataclass(frozen=True)
class WidthAttribute:
    """A module's attribute that holds a width, or a sequence of it, and must fall as units go."""

    layer: str
    name: str
    per_unit: int


@dataclass(frozen=True)
class Group:
    """The units of one hidden layer, or of several that a residual connection ties together.

    A grouped convolution needs as many channels in each of its groups, so there a unit is one from each.
    In attention, a unit is a head, and in a gated layer it is a value together with its gate.
    """

    producers: tuple[str, ...]  # The weighted layers that compute the units.
    slices: tuple[Slice, ...]
    step: int = 1  # The number of units that stay is a multiple of this.
    head_size: int = 0  # The channels of each unit if the units are attention's heads, and else 0.
    is_mixed: bool = (
        False  # Whether a unit moves the others, as under LayerNorm, so that a cut is no silencing.
    )
    vectors: tuple[FreeVector, ...] = ()
    attributes: tuple[WidthAttribute, ...] = ()
    role: str = ""  # Under `uniform`, its place within a block. All groups of one role keep one width.
    widths: tuple[int, ...] = ()  # The only widths that it may have, where a config has rules for them.

    @property
    def width(self) -> int:
        return len(self.slices[0].positions)

    @property
    def readers(self) -> list[Slice]:
        """The layers that lose inputs with the units, however the model is run."""
        return [piece for piece in self.slices if piece.side == "in"]

    @property
    def consumers(self) -> list[Slice]:
        """The readers by which units are judged: those that a plain call reaches, or else all."""
        return [piece for piece in self.readers if piece.runs_plainly] or self.readers

    @property
    def rows_in_a_unit(self) -> int:
        """How many of the first producer's rows make one unit."""
        return self.slices[0].positions.shape[1]

    def by_unit(self, producer: str, values: Tensor) -> Tensor:
        """Regroup `values`, which have an entry or a row for each producer's output, into a row a unit."""
        (piece,) = (piece for piece in self.slices if (piece.layer, piece.side) == (producer, "out"))
        return values[piece.positions].flatten(1)

    def allowed_width(self, least: int) -> int:
        """The width that it keeps if at least so many units are to stay."""
        if self.widths:
            return min(each for each in self.widths if each >= least)
        return min(math.ceil(least / self.step), self.width // self.step) * self.step or self.width

    def lies_in(self, stack: Stack, blocks: Collection[int]) -> bool:
        """Whether it is a part of one of these blocks alone."""
        return all((place := stack.place_of(each.layer)) and place[0] in blocks for each in self.slices)

    def renamed(self, name: Callable[[str], str]) -> "Group":
        return replace(
            self,
            producers=tuple(map(name, self.producers)),
            slices=tuple(replace(each, layer=name(each.layer)) for each in self.slices),
            vectors=tuple(replace(each, name=name(each.name)) for each in self.vectors),
            attributes=tuple(replace(each, layer=name(each.layer)) for each in self.attributes),
        )

    def in_multiples_of(self, channels: int) -> "Group":
        # A gated unit has two rows in its producer, but is only one input of its reader.
        in_a_unit = self.head_size or math.gcd(*(piece.positions.shape[1] for piece in self.slices))
        units = channels // math.gcd(channels, in_a_unit)
        return replace(self, step=math.lcm(self.step, units))

    def in_steps_up_to(self, channels: int) -> "Group":
        """The group in multiples of that power of two, or of a smaller one if too few widths are left."""
        liked = replace(self, step=1).in_multiples_of(channels).step
        return replace(self, step=step_within(self.width, liked, self.step))


def step_within(width: int, liked: int, round_to: int) -> int:
    """A multiple of `round_to` and of the `liked` power of two, or of a smaller one in a narrow layer."""
    while liked > 1 and math.lcm(liked, round_to) > max(round_to, width / _FEWEST_WIDTHS):
        liked //= 2
    return math.lcm(liked, round_to)
