"""What a budget measures."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import ClassVar

from torch import nn

from search_spaces.conditions import SizeMeasure
from trainables.batches import Inputs
from trainables.measure import count_macs, count_params, weight_uses
from trainables.outcome import NotApplicable
from trainables.surgery.groups import Group
from trainables.surgery.masks import prunable

_OTHER_MEASURES = "Use `size: params` or `size: macs`."


@dataclass(frozen=True)
class Cost(ABC):
    """One value of the study's `size`. Where a measure cannot price something, it raises NotApplicable."""

    name: ClassVar[SizeMeasure]

    example: Inputs
    groups: list[Group]

    @abstractmethod
    def of_model(self, model: nn.Module, masked: bool) -> int:
        """With `masked`, weights that are zero cost nothing."""

    @abstractmethod
    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        """For each parameter that a mask covers, what one of its entries costs."""

    @abstractmethod
    def of_layers(self, params: int, macs: int) -> int:
        """Of some layers that are replaced as a whole, or that replace others."""


class Parameters(Cost):
    """Every parameter counts once."""

    name = "params"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return count_params(model, masked)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        return dict.fromkeys(prunable(dense), 1)

    def of_layers(self, params: int, macs: int) -> int:
        return params


class Macs(Cost):
    """The multiplications for one input."""

    name = "macs"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return count_macs(model, self.example, masked)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        uses: Counter[int] = Counter()  # By parameter, since layers may share one.
        for layer, count in weight_uses(dense, self.example).items():
            uses[id(dense.get_parameter(f"{layer}.weight"))] += count
        return {name: uses[id(parameter)] for name, parameter in prunable(dense).items()}

    def of_layers(self, params: int, macs: int) -> int:
        return macs


class Units(Cost):
    """The hidden units that can be removed."""

    name = "units"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return sum(len(model.get_parameter(f"{group.producers[0]}.weight")) for group in self.groups)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        raise NotApplicable(f"a mask removes no units. {_OTHER_MEASURES}")

    def of_layers(self, params: int, macs: int) -> int:
        raise NotApplicable(f"it replaces layers, and has no units. {_OTHER_MEASURES}")


COSTS: dict[SizeMeasure, type[Cost]] = {cost.name: cost for cost in (Parameters, Macs, Units)}
