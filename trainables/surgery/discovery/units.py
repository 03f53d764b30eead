"""Numbered units: where a tensor holds them, which must go together, and which cannot go."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.kinds.base import Side

NO_UNIT = 0  # Marks a position that no layer's unit fills, such as a channel of the model's input.
OUTPUT = "the model's outputs"


@dataclass(frozen=True)
class Units:
    """The unit at each position along one axis of a tensor."""

    axis: int
    numbers: Tensor
    shape: torch.Size  # The shape of the whole tensor.

    def lie_on(self, axis: int, width: int) -> bool:
        return self.axis == axis % len(self.shape) and len(self.numbers) == width

    def everywhere(self) -> Tensor:
        """The unit of each of the tensor's entries."""
        trailing = len(self.shape) - self.axis - 1
        return self.numbers.int().view(-1, *[1] * trailing).expand(self.shape).contiguous()


class Flow:
    """What a forward pass has shown of the units so far: where they are, and what ties or stops them."""

    def __init__(self, model: nn.Module) -> None:
        self.count = NO_UNIT + 1
        self.sides: dict[tuple[str, Side], Tensor] = {}  # The unit at each position along a layer's side.
        self.pairs = [torch.zeros(2, 0, dtype=torch.int64)]  # Units that can only be removed together.
        self.stopped: list[tuple[Tensor, str]] = []  # Units that cannot be removed, and what is in their way.
        self.running: list[str] = []  # The layers that the pass is inside, as a message names them.
        # These two are keyed by a tensor's id, and hold the tensor so that its id stays taken.
        self.carried: dict[int, tuple[Tensor, Units | None]] = {}
        self.own = {
            id(each): (each, name) for name, each in [*model.named_parameters(), *model.named_buffers()]
        }

    def units_of(self, tensor: Any) -> Units | None:
        return self.carried.get(id(tensor), (None, None))[1]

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
