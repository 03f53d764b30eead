"""Numbered units: where a tensor holds them, which must go together, and which cannot go."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.finding import free_vectors
from trainables.layers.kinds.base import Side

NO_UNIT = 0  # Marks a position that no layer's unit fills, such as a channel of the model's input.
OUTPUT = "the model's outputs"


@dataclass(frozen=True)
class Units:
    """The unit at each position along one axis of a tensor."""

    axis: int
    numbers: Tensor
    shape: torch.Size  # The shape of the whole tensor.
    is_free: bool = False  # Whether they are only the entries of free vectors, which no layer has computed.

    def lie_on(self, axis: int, width: int) -> bool:
        return self.axis == axis % len(self.shape) and len(self.numbers) == width

    def everywhere(self) -> Tensor:
        """The unit of each of the tensor's entries."""
        trailing = len(self.shape) - self.axis - 1
        return self.numbers.int().view(-1, *[1] * trailing).expand(self.shape).contiguous()


@dataclass
class Statistic:
    """A value that is taken over units, such as their mean. Only in a norm or a gate does it let them go."""

    numbers: Tensor
    place: str
    comes_back: bool = False  # Whether something made of it has met units again, entry by entry.


class Flow:
    """What the forward passes have shown of the units so far: where they are, and what ties or stops them."""

    def __init__(self, model: nn.Module) -> None:
        self.count = NO_UNIT + 1
        self.sides: dict[tuple[str, Side], Tensor] = {}  # The unit at each position along a layer's side.
        self.followers: set[str] = set()  # The layers whose outputs go with their inputs.
        self.vectors: dict[str, Units] = {}  # Each entry of a free vector is a unit too.
        self.pairs = [torch.zeros(2, 0, dtype=torch.int64)]  # Units that can only be removed together.
        self.stopped: list[tuple[Tensor, str]] = []  # Units that cannot be removed, and what is in their way.
        self.statistics: list[Statistic] = []
        self.seen: dict[str, list[Units]] = defaultdict(list)  # By module: what its own code gets to see.
        self.running: list[str] = []  # The layers that the pass is inside, as a message names them.
        # These four are keyed by a tensor's id, and hold the tensor so that its id stays taken.
        self.carried: dict[int, tuple[Tensor, Units | None]] = {}
        self.folded: dict[int, tuple[Tensor, Tensor]] = {}  # Each entry's unit, where they lie on two axes.
        self.made_of: dict[int, tuple[Tensor, set[int]]] = {}  # The statistics behind it, by their places.
        self.own: dict[int, tuple[Tensor, str]] = {}
        for name, (tensor, axis) in free_vectors(model).items():
            self.vectors[name] = Units(axis, self.new_units(tensor.numel()), tensor.shape, is_free=True)

    def start_pass(self, model: nn.Module) -> None:
        """Forget the tensors of the pass before, and keep what it has shown."""
        tensors = dict([*model.named_parameters(), *model.named_buffers()])
        self.running = [f"{type(model).__name__}.forward"]
        self.own = {id(each): (each, name) for name, each in tensors.items()}
        self.carried = {id(tensors[name]): (tensors[name], units) for name, units in self.vectors.items()}
        self.folded, self.made_of = {}, {}

    def units_of(self, tensor: Any) -> Units | None:
        return self.carried.get(id(tensor), (None, None))[1]

    def statistics_in(self, tensor: Any) -> set[int]:
        return self.made_of.get(id(tensor), (None, set()))[1]

    def stop_folded(self, tensor: Any, obstacle: str = "") -> None:
        if id(tensor) in self.folded:
            self.stop(self.folded[id(tensor)][1].unique().long(), obstacle)

    def own_name(self, tensor: Tensor) -> str:
        """The name of the parameter or buffer that `tensor` is, or alone is made of. Empty for any other."""
        return self.own.get(id(tensor), (None, ""))[1]

    def new_units(self, count: int) -> Tensor:
        self.count += count
        return torch.arange(self.count - count, self.count)

    def tie(self, first: Tensor, second: Tensor) -> None:
        """Tie two rows of units position by position. A unit that meets no unit is stopped."""
        both = (first != NO_UNIT) & (second != NO_UNIT)
        self.pairs.append(torch.stack([first[both], second[both]]))
        self.stop(torch.cat([first[~both], second[~both]]))

    def stop(self, numbers: Tensor, obstacle: str = "") -> None:
        """Note that these units cannot be removed. By default the running layer is the obstacle."""
        if len(numbers := numbers[numbers != NO_UNIT]):
            self.stopped.append((numbers, obstacle or self.running[-1]))

    def classes(self, more_pairs: list[Tensor]) -> Tensor:
        """For each unit, a number that it shares with those that it is tied to, also through `more_pairs`."""
        from scipy.sparse import coo_array, csgraph  # Slow to import, and a study of masks never needs it.

        pairs = torch.cat([*self.pairs, *more_pairs], dim=1).numpy()
        links = coo_array((torch.ones(pairs.shape[1]).numpy(), pairs), shape=(self.count, self.count))
        return torch.from_numpy(csgraph.connected_components(links, directed=False)[1]).long()
