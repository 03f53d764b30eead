"""What every trial has in common, whatever its method."""

from typing import Annotated, Literal

from pydantic import Field

from search_spaces.sections.base import Count, Section
from search_spaces.sections.latency import LatencyKey
from search_spaces.sections.recipe import Finetuning, FinetuningRecipe, Recipe

SizeMeasure = Literal["params", "macs", "units", "latency"]
RoundTo = Annotated[Count, Field(le=256)]

CALIBRATION = 1024


class Conditions(Section):
    """The part of a study that a method may read. `prunetune.prune` has these too, and no study."""

    train: Recipe
    method_epochs: Count
    finetune: FinetuningRecipe
    calibration: Count
    size: SizeMeasure
    latency: LatencyKey = None
    ignore: list[str]
    round_to: RoundTo
    diagnostics: bool
    has_weights: bool  # Whether the initial weights are trained ones.
    total_epochs: int = 0  # The epochs that every model gets with `effort: equal`.
    earlier_epochs: list[int] = []  # The dense model's epochs whose weights are stored, beside the last.

    @property
    def method_recipe(self) -> Recipe:
        """The recipe for a method that trains a model of its own."""
        return self.train.lasting(self.method_epochs)

    def finetuning_after(self, epochs: int) -> Finetuning:
        """The fine-tuning for a model that has already trained for `epochs`."""
        return self.finetune.lasting(max(self.finetune.epochs, self.total_epochs - epochs))

    @property
    def dense_finetuning(self) -> Finetuning:
        """The fine-tuning for a model that is cut from the dense one, and for the control."""
        return self.finetuning_after(self.train.epochs)
