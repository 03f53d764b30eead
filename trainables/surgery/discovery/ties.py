"""Numbered units: where a tensor holds them, which must go together, and which cannot go."""

from dataclasses import dataclass

import torch
from torch import Tensor

NO_UNIT = 0  # At a position that no layer's unit fills, such as a channel of the model's input.
OUTPUT = "the model's outputs"


@dataclass(frozen=True)
class Units:
    """The unit at each position along one axis of a tensor."""

    axis: int
    numbers: Tensor
    shape: torch.Size  # The tensor's.

    def lie_on(self, axis: int, width: int) -> bool:
        return self.axis == axis % len(self.shape) and len(self.numbers) == width

    def everywhere(self) -> Tensor:
        """The unit of each of the tensor's entries."""
        trailing = len(self.shape) - self.axis - 1
        return self.numbers.int().view(-1, *[1] * trailing).expand(self.shape).contiguous()


class Ties:
    """Gathers pairs of units that can only be removed together, and units that something stops."""

    def __init__(self) -> None:
        self.count = NO_UNIT + 1
        self.pairs = [torch.zeros(2, 0, dtype=torch.int64)]
        self.stopped: list[tuple[Tensor, str]] = []  # With what is in their way.

    def new_units(self, count: int) -> Tensor:
        self.count += count
        return torch.arange(self.count - count, self.count)

    def tie(self, first: Tensor, second: Tensor, place: str) -> None:
        """Position by position. A unit that meets no unit is stopped at `place`."""
        both = (first != NO_UNIT) & (second != NO_UNIT)
        self.pairs.append(torch.stack([first[both], second[both]]))
        self.stop(torch.cat([first[~both], second[~both]]), place)

    def stop(self, numbers: Tensor, obstacle: str) -> None:
        if len(numbers := numbers[numbers != NO_UNIT]):
            self.stopped.append((numbers, obstacle))

    def classes(self, more_pairs: list[Tensor]) -> Tensor:
        """For each unit, a number that it shares with those that it is tied to, also through `more_pairs`."""
        from scipy.sparse import coo_array, csgraph  # Slow to import, and a study of masks never needs it.

        pairs = torch.cat([*self.pairs, *more_pairs], dim=1).numpy()
        links = coo_array((torch.ones(pairs.shape[1]).numpy(), pairs), shape=(self.count, self.count))
        return torch.from_numpy(csgraph.connected_components(links, directed=False)[1]).long()
