"""A repair is an ordered list of steps. Each works on the damage, and says which layers it has mended.

A later step sees what the earlier ones have mended, and so can leave those layers alone, or build on them.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor, nn

from trainables.layers.kinds.registry import has_weights, kind_of
from trainables.surgery.groups import Group
from trainables.surgery.masks import Masks


@dataclass(frozen=True)
class Damage:
    """What pruning has done to a model. A refit lines the layers up with their calibration by it."""

    # For each weighted layer that has lost inputs or outputs, a tensor that is true for those that stay.
    kept_inputs: dict[str, Tensor] = field(default_factory=dict)
    kept_outputs: dict[str, Tensor] = field(default_factory=dict)
    masks: Masks = field(default_factory=dict)
    added: frozenset[str] = frozenset()  # Layers that are new.
    second_factors: dict[str, str] = field(
        default_factory=dict
    )  # Each with the layer whose outputs it gives.
    # The last layer ahead of each run of dropped blocks, with the layer whose sum it is to give.
    ahead_of_gaps: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_cut(cls, model: nn.Module, groups: list[Group], units: Tensor) -> "Damage":
        """The damage that removing `units` will do. It must be asked for before the cut."""
        kept: dict[str, dict[str, Tensor]] = {"in": {}, "out": {}}
        for number in units[:, 0].unique().tolist():
            gone = units[units[:, 0] == number, 1]
            for piece in groups[number].slices:
                if has_weights(layer := model.get_submodule(piece.layer)):
                    everything = torch.ones(kind_of(layer).width(layer, piece.side), dtype=torch.bool)
                    kept[piece.side].setdefault(piece.layer, everything)[piece.positions[gone]] = False
        return cls(kept["in"], kept["out"])

    def with_factors(self, names: Collection[str]) -> "Damage":
        """The damage once these layers are factorised too. A second factor's inputs are all new."""
        return replace(
            self,
            kept_inputs={name: kept for name, kept in self.kept_inputs.items() if name not in names},
            kept_outputs={name + ".1" * (name in names): kept for name, kept in self.kept_outputs.items()},
            second_factors={f"{name}.1": name for name in names},
        )

    def dense_name(self, layer: str) -> str:
        """The name of the dense model's layer whose outputs this one gives."""
        whole = self.second_factors.get(layer, layer)
        return self.ahead_of_gaps.get(whole, whole)

    @cached_property
    def hurt(self) -> set[str]:
        """The layers that have lost inputs or weights, or must make up for dropped blocks."""
        masked = {name.rpartition(".")[0] for name, mask in self.masks.items() if not mask.all()}
        ahead_of_gaps = self.ahead_of_gaps.keys() - self.second_factors.values()
        return masked | self.kept_inputs.keys() | self.second_factors.keys() | ahead_of_gaps

    @cached_property
    def changed(self) -> set[str]:
        """The layers that differ in any way from those of the dense model."""
        return self.hurt | self.kept_outputs.keys() | self.added


@dataclass(frozen=True)
class Mended:
    """The layers that need no further repair, and what the user should know about those that do."""

    layers: frozenset[str] = frozenset()
    notes: tuple[str, ...] = ()
    kept: dict[str, bool] = field(default_factory=dict)  # For each repair that was judged, whether it stays.


class Step(Protocol):
    """One way of winning back what pruning has taken."""

    def mend(self, model: nn.Module, damage: Damage, mended: frozenset[str]) -> Mended:
        """Change `model` in place. `mended` holds the layers that earlier steps have mended."""


def repair(
    model: nn.Module, damage: Damage, steps: Iterable[Step], mended: frozenset[str] = frozenset()
) -> Mended:
    """Take the steps in order, and return what they have mended together."""
    so_far = Mended(mended)
    for step in steps:
        done = step.mend(model, damage, so_far.layers)
        so_far = Mended(so_far.layers | done.layers, so_far.notes + done.notes, so_far.kept | done.kept)
    return so_far
