"""What a budget measures."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import nn

from search_spaces.conditions import SizeMeasure
from trainables.layer_kinds import unit_rows
from trainables.measure import count_macs, count_params, weight_uses
from trainables.outcome import NotApplicable
from trainables.surgery.structure import Structure

_OTHER_MEASURES = "Use `size: params` or `size: macs`."


@dataclass(frozen=True)
class Cost(ABC):
    """One value of the study's `size`. Where a measure cannot price something, it raises NotApplicable."""

    name: ClassVar[SizeMeasure]

    structure: Structure

    @abstractmethod
    def of_model(self, model: nn.Module, masked: bool) -> int:
        """With `masked`, weights that are zero cost nothing."""

    @abstractmethod
    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        """For each name of each parameter, what one of its entries costs."""

    @abstractmethod
    def of_layers(self, params: int, macs: int) -> int:
        """Of some layers that are replaced as a whole, or that replace others."""


class Parameters(Cost):
    """Every parameter counts once."""

    name = "params"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return count_params(model, masked)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        return {name: 1 for name, _ in dense.named_parameters(remove_duplicate=False)}

    def of_layers(self, params: int, macs: int) -> int:
        return params


class Macs(Cost):
    """The multiplications for one input."""

    name = "macs"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return count_macs(model, self.structure.example, masked)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        by_name = weight_uses(dense, self.structure.example)
        uses = {parameter: by_name[name] for name, parameter in dense.named_parameters()}
        return {name: uses[parameter] for name, parameter in dense.named_parameters(remove_duplicate=False)}

    def of_layers(self, params: int, macs: int) -> int:
        return macs


class Units(Cost):
    """The hidden units that can be removed."""

    name = "units"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return sum(len(unit_rows(model.get_submodule(group.producers[0]))) for group in self.structure.groups)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        raise NotApplicable(f"a mask removes no units. {_OTHER_MEASURES}")

    def of_layers(self, params: int, macs: int) -> int:
        raise NotApplicable(f"it replaces layers, and has no units. {_OTHER_MEASURES}")


COSTS: dict[SizeMeasure, type[Cost]] = {cost.name: cost for cost in (Parameters, Macs, Units)}
