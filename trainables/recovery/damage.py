"""What pruning has done to the model that was calibrated."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from trainables.layers.kinds.registry import has_weights, kind_of
from trainables.surgery.groups import Group
from trainables.surgery.masks import Masks


@dataclass(frozen=True)
class Damage:
    """A refit lines the pruned layers up with their calibration by this."""

    # By weighted layer that has lost some: true for those that stay.
    kept_inputs: dict[str, Tensor] = field(default_factory=dict)
    kept_outputs: dict[str, Tensor] = field(default_factory=dict)
    masks: Masks = field(default_factory=dict)
    added: frozenset[str] = frozenset()  # Layers that are new.

    @classmethod
    def of_cut(cls, model: nn.Module, groups: list[Group], units: Tensor) -> "Damage":
        """Of the cut that `model` is about to get."""
        kept: dict[str, dict[str, Tensor]] = {"in": {}, "out": {}}
        for number in units[:, 0].unique().tolist():
            gone = units[units[:, 0] == number, 1]
            for piece in groups[number].slices:
                if has_weights(layer := model.get_submodule(piece.layer)):
                    everything = torch.ones(kind_of(layer).width(layer, piece.side), dtype=torch.bool)
                    kept[piece.side].setdefault(piece.layer, everything)[piece.positions[gone]] = False
        return cls(kept["in"], kept["out"])

    @cached_property
    def hurt(self) -> set[str]:
        """The layers that have lost inputs or weights."""
        masked = {name.rpartition(".")[0] for name, mask in self.masks.items() if not mask.all()}
        return masked | self.kept_inputs.keys()

    @cached_property
    def changed(self) -> set[str]:
        return self.hurt | self.kept_outputs.keys() | self.added
