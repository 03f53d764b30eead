"""Baseline: mask the smallest weights. `rewind` gives the one-shot lottery ticket (Frankle and Carbin)."""

from dataclasses import replace

from torch import Tensor, nn

from search_spaces.methods.baselines import MagnitudeSettings
from trainables.methods.any_size import EpochMaskMethod
from trainables.methods.base import Pruned
from trainables.surgery.masks import apply_masks, flattened
from trainables.training.trainer import Segment


class Magnitude(EpochMaskMethod[MagnitudeSettings]):
    """Scores each weight by its absolute value."""

    def scores(self, model: nn.Module) -> Tensor:
        return flattened(model).abs_()

    def prune(self) -> Pruned:
        pruned = super().prune()
        if not self.settings.rewind:
            return pruned
        if self.settings.refit:
            pruned.notes.append("refit plays no part, since rewind goes back to the initial weights.")
        ticket = self.task.initial_model(self.seed)
        apply_masks(ticket, pruned.masks)
        return replace(
            pruned, model=ticket, segments=[Segment("ticket training", self.task.conditions.method_recipe)]
        )
