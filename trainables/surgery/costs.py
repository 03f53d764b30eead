"""What a budget measures."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from search_spaces.sections.conditions import SizeMeasure
from trainables.layers.counting import count_macs, count_params, counted_pass, weight_uses
from trainables.layers.kinds.registry import kind_of, unit_rows
from trainables.outcome import NotApplicable
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.discovery.structure import Structure
from trainables.surgery.groups import Group, step_within

# From how many units each group has lost, to what one more unit of each would save.
Savings = Callable[[np.ndarray], np.ndarray]

_BLOCK_OF_CHANNELS = 16  # So many float32 numbers fill the widest registers.
_OTHER_MEASURES = "Use `size: params` or `size: macs`."
NO_MASK_IS_FASTER = f"a masked model still multiplies its zeros, so it is no faster. {_OTHER_MEASURES}"


@dataclass(frozen=True)
class Cost(ABC):
    """One value of the study's `size`. Where a measure cannot price something, it raises NotApplicable."""

    name: ClassVar[SizeMeasure]

    structure: Structure

    @abstractmethod
    def of_model(self, model: nn.Module, masked: bool) -> int:
        """The model's size in this measure. With `masked`, weights that are zero cost nothing."""

    @abstractmethod
    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        """For each name of each parameter, what one of its entries costs."""

    @abstractmethod
    def of_layers(self, params: int, macs: int) -> int:
        """The size of layers that a method adds, from their parameters and MACs."""

    def of_span(self, names: Iterable[str], params: int, macs: int) -> int:
        """The size of the dense model's layers of those names, which a method replaces."""
        return self.of_layers(params, macs)

    def of_layer(self, name: str, layer: nn.Module, params: int, macs: int) -> int:
        """The size of one of the dense model's layers, at the widths that it has now."""
        return self.of_layers(params, macs)

    def of_factors(self, name: str, form: int, params: int, macs: int) -> int:
        """The size of the two factors that stand for a layer."""
        return self.of_layers(params, macs)

    def ranks_up_to(self, most: int) -> list[int]:
        """The ranks that a layer's factors may have."""
        return [*range(self.structure.round_to, most + 1, self.structure.round_to)]

    def share(self, size: int, dense: int) -> float:
        """The share that a budget is compared with. It never falls as `size` grows."""
        return size / dense

    def why_out_of_reach(self, share: float) -> list[str]:
        """What the user should be told of a budget that no cut can meet."""
        return []

    @property
    def identity(self) -> Any:
        """What identifies this cost in the key of a stage whose result depends on it."""
        return self.name

    def of_units(self, model: nn.Module, groups: list[Group]) -> Savings:
        """Estimate what a unit saves, from each layer's cost and the shares of its sides that are left."""
        names = list(dict.fromkeys(piece.layer for group in groups for piece in group.slices))
        # By side, layer and group: the share of that side which one unit takes.
        shares = {side: np.zeros((len(names), len(groups))) for side in ("in", "out")}
        for number, group in enumerate(groups):
            for piece in group.slices:
                width = kind_of(layer := model.get_submodule(piece.layer)).width(layer, piece.side)
                shares[piece.side][names.index(piece.layer), number] = piece.positions.shape[1] / width
        prices, (weights, others) = self.of_weights(model), np.zeros((2, len(names)))
        for row, name in enumerate(names):
            for own, parameter in model.get_submodule(name).named_parameters(name, recurse=False):
                (weights if parameter.dim() > 1 else others)[row] += prices[own] * parameter.numel()
        by_vectors = np.array(
            [sum(prices.get(v.name, 0) * v.positions.shape[1] for v in group.vectors) for group in groups]
        )

        def savings(removed: np.ndarray) -> np.ndarray:
            inputs, outputs = (1 - shares[side] @ removed for side in ("in", "out"))
            by_layers = (weights * outputs) @ shares["in"] + (weights * inputs + others) @ shares["out"]
            return by_layers + by_vectors

        return savings


class Parameters(Cost):
    """The number of parameters, in which a shared one counts once."""

    name = "params"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return count_params(model, masked)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        return {name: 1 for name, _ in dense.named_parameters(remove_duplicate=False)}

    def of_layers(self, params: int, macs: int) -> int:
        return params


class Macs(Cost):
    """The multiplications for one input."""

    name: ClassVar[SizeMeasure] = "macs"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return count_macs(model, self.structure.example, masked)

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        by_name = weight_uses(dense, self.structure.example)
        uses = {parameter: by_name[name] for name, parameter in dense.named_parameters()}
        return {name: uses[parameter] for name, parameter in dense.named_parameters(remove_duplicate=False)}

    def of_layers(self, params: int, macs: int) -> int:
        return macs

    def ranks_up_to(self, most: int) -> list[int]:
        """Processors work on blocks of channels, and a partly filled block takes a whole one's time."""
        step = step_within(most, _BLOCK_OF_CHANNELS, self.structure.round_to)
        return [rank for rank in super().ranks_up_to(most) if rank < _BLOCK_OF_CHANNELS or rank % step == 0]

    def of_units(self, model: nn.Module, groups: list[Group]) -> Savings:
        """Estimate what a unit saves. A head also saves attention's own products, which have no weight."""
        by_weights, more = super().of_units(model, groups), np.zeros(len(groups))
        heads = [number for number, group in enumerate(groups) if group.head_size and group.width > 1]
        before = self._without_weights(model) if heads else 0
        for number in heads:
            with cut_for_now(model, groups[number : number + 1], torch.tensor([[0, 0]])):
                more[number] = before - self._without_weights(model)
        return lambda removed: by_weights(removed) + more

    def _without_weights(self, model: nn.Module) -> int:
        counted = counted_pass(model, self.structure.example)
        return counted.macs - counted.by_weight.total()


class UnitCount(Cost):
    """The hidden units that can be removed."""

    name = "units"

    def of_model(self, model: nn.Module, masked: bool) -> int:
        return sum(
            len(unit_rows(model.get_submodule(group.producers[0])))
            * _counted_as(group)
            // group.rows_in_a_unit
            for group in self.structure.groups
        )

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        raise NotApplicable(f"a mask removes no units. {_OTHER_MEASURES}")

    def of_layers(self, params: int, macs: int) -> int:
        raise NotApplicable(f"it replaces layers, and has no units. {_OTHER_MEASURES}")

    def of_units(self, model: nn.Module, groups: list[Group]) -> Savings:
        return lambda _: np.array([*map(_counted_as, groups)], dtype=float)


def _counted_as(group: Group) -> int:
    """What one unit of the group counts for: a head as one, and tied channels as their number."""
    return 1 if group.head_size else group.rows_in_a_unit


class UntimedLatency(Macs):
    """A stand-in for latency until the layers are timed, so that a study can be checked and planned."""

    name = "latency"

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        raise NotApplicable(NO_MASK_IS_FASTER)

    def of_units(self, model: nn.Module, groups: list[Group]) -> Savings:
        return Macs(self.structure).of_units(model, groups)


COSTS: dict[SizeMeasure, type[Cost]] = {
    cost.name: cost for cost in (Parameters, Macs, UnitCount, UntimedLatency)
}
