"""The settings of the baselines, in the order in which they are listed."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Choice, Space, Values
from search_spaces.methods.base import (
    OPTIMAL,
    DepthSettings,
    EpochMaskSettings,
    KeepSettings,
    Kind,
    PatternSettings,
    RefitSettings,
    RoundSettings,
    SearchContext,
)
from search_spaces.sections.base import Count, NonNegative, Whole

_KINDS = "Remove units (structured) or mask weights (mask)."
_EVEN_OR_OPTIMAL = f"Every layer loses the same share, or {OPTIMAL}"


class MagnitudeSettings(EpochMaskSettings):
    """Baseline: masks the smallest weights."""

    method: ClassVar[str] = "magnitude"

    rewind: bool = Field(False, description="The lottery ticket: train the mask from the initial weights.")

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return super().idle(values) | ({"finish_training", "refit"} if values["rewind"] else set())

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        if True not in space["rewind"].grid():
            return context.epochs
        last = max(int(epoch or context.epochs) for epoch in space["epoch"].grid())
        return last + context.method_epochs


class GradientSettings(EpochMaskSettings):
    """Baseline: masks the weights with the smallest |θ ∇L|."""

    method: ClassVar[str] = "gradient"

    epoch: Annotated[Whole, Field(ge=0)] | None = Field(
        None, description="Mask the weights after this epoch. 0 is SNIP. Null: the last."
    )
    times_weight: bool = Field(True, description="False scores by |∇L| alone.")


class LayerShuffleSettings(EpochMaskSettings):
    """Baseline: masks at random, but as many weights in each layer as magnitude does."""

    method: ClassVar[str] = "layer_shuffle"


class L1Settings(DepthSettings, RefitSettings, KeepSettings):
    """Baseline: removes the units with the smallest sum of absolute incoming weights."""

    method: ClassVar[str] = "l1"

    scope: Literal["layer", "global", "optimal"] = Field(
        "layer", description=f"Rank units by layer, all together, or {OPTIMAL}"
    )

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        return super().ranges(context) | {"scope": Choice(("layer", "global"))}


class RandomSettings(DepthSettings, RefitSettings, PatternSettings):
    """Baseline: removes units, or masks weights, at random."""

    method: ClassVar[str] = "random"

    kind: Kind = Field("structured", description=_KINDS)
    scope: Literal["layer", "optimal"] = Field("layer", description=_EVEN_OR_OPTIMAL)


class TaylorSettings(RoundSettings):
    """Baseline: removes the trained units with the smallest |a ∂L/∂a|, in rounds (Molchanov et al.)."""

    method: ClassVar[str] = "taylor"

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        return context.epochs + context.method_epochs


class SlimmingSettings(DepthSettings, RefitSettings, KeepSettings):
    """Baseline: removes the units with the smallest BatchNorm scale, trained to be sparse (Liu et al.)."""

    method: ClassVar[str] = "slimming"
    own_settings: ClassVar[tuple[str, ...]] = ("l1",)

    l1: NonNegative = Field(1e-4, description="Weight of the penalty on the sum of the absolute scales.")
    scope: Literal["global", "layer", "optimal"] = Field(
        "global", description=f"Rank all units together, by layer, or {OPTIMAL}"
    )

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        # There are few values, since each costs a training run.
        return super().ranges(context) | {"l1": Choice((1e-5, 1e-4, 1e-3))}

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        return context.method_epochs


class ScratchSettings(KeepSettings):
    """Baseline: trains a narrower network from the start."""

    method: ClassVar[str] = "scratch"

    init: Literal["random", "layerwise"] = Field(
        "random", description="layerwise first trains each layer, without labels, to preserve its input."
    )
    pretrain_steps: Count = Field(200, description="layerwise: batches for each layer.")

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        return super().ranges(context) | {"init": Choice(("random", "layerwise"))}

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return {"pretrain_steps"} if values["init"] == "random" else set()

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        return context.method_epochs


class ObsSettings(DepthSettings, PatternSettings):
    """Baseline: removes what the other weights can best make up for (Optimal Brain Surgeon), and refits."""

    method: ClassVar[str] = "obs"

    kind: Kind = Field("structured", description=_KINDS)
    scope: Literal["optimal", "layer"] = Field("optimal", description=_EVEN_OR_OPTIMAL)
    refit: bool = Field(True, description=RefitSettings.model_fields["refit"].description)


class LowrankSettings(KeepSettings):
    """Baseline: splits layers into two thinner ones, by a low-rank fit to the calibration, and refits."""

    method: ClassVar[str] = "lowrank"

    refit: bool = Field(True, description=RefitSettings.model_fields["refit"].description)


class ThinetSettings(DepthSettings, RefitSettings, KeepSettings):
    """Baseline: removes the units that the next layer misses least, and rescales the rest (Luo et al.)."""

    method: ClassVar[str] = "thinet"

    scope: Literal["layer", "optimal"] = Field("layer", description=_EVEN_OR_OPTIMAL)


class SfpSettings(RefitSettings, KeepSettings):
    """Baseline: soft filter pruning, which zeroes the weakest units in each epoch of training (He et al.)."""

    method: ClassVar[str] = "sfp"

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        return context.method_epochs
