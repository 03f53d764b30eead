"""Each method's settings, with the ranges that are searched by default."""

from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from search_spaces.domains import Choice, Range, Space, Values
from search_spaces.section import Count, NonNegative, Positive, Real, Whole
from search_spaces.settings import SETTINGS, KeepSettings, Kind, Outline, Settings

__all__ = ["SETTINGS"]

MAX_DICTIONARY_SIZE = 8192  # Its float64 Gram matrix takes 512 MiB.


class SplineSettings(KeepSettings):
    """Removes units whose partition line nearly repeats another's (You, Balestriero et al.)."""

    method: ClassVar[str] = "spline"

    rho: NonNegative = Field(0.05, description="Weight of the bias gap against the angle (ρ).")
    scope: Literal["layer"] = Field("layer", description="Every layer loses the same share of its units.")

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        return super().ranges(outline) | {"rho": Range(0.01, 0.4, log=True)}


class HgnpSettings(KeepSettings):
    """Removes units in rounds while it trains toward a flat minimum (Ebrahimi and Klabjan)."""

    method: ClassVar[str] = "hgnp"

    mu: NonNegative = Field(0.001, description="Weight of the curvature penalty (μ).")
    bound: NonNegative = Field(0.5, description="Curvature above which the penalty applies (B).")
    warmup_epochs: Annotated[Whole, Field(ge=0)] | None = Field(
        None, description="Epochs before the first round (E1). Null: a quarter of method_epochs."
    )
    interval: Count | None = Field(
        None, description="Epochs between rounds (E2). Null: the least that gives at most 20 rounds."
    )
    neurons_per_round: Count | None = Field(
        None, description="Units removed in a round (N). Null: an equal share of what must still go."
    )

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        penalty: Space = {"mu": Range(1e-4, 1e-1, log=True), "bound": Range(0.1, 10, log=True)}
        return super().ranges(outline) | penalty

    @classmethod
    def limits(cls, outline: Outline) -> dict[str, tuple[int, str]]:
        why = f"the first round must come before the last of the {outline.method_epochs} method_epochs"
        return {"warmup_epochs": (outline.method_epochs - 1, why)}


def _two_names(span: str) -> str:
    names = [name.strip() for name in span.split(":")]
    if len(names) != 2 or not all(names):
        raise ValueError(f'write "first:last" with two layers\' names, such as "fc1:act3", got {span!r}.')
    return ":".join(names)


class EdmdSettings(Settings):
    """Replaces a span of layers by a linear map on a dictionary of functions (Sugishita et al.)."""

    method: ClassVar[str] = "edmd"

    dictionary: Literal["rbf", "monomial"] = Field("rbf", description="The functions Φ.")
    dictionary_size: Annotated[Whole, Field(ge=2, le=MAX_DICTIONARY_SIZE)] | None = Field(
        None,
        description="rbf: the constant, the inputs and the Gaussians together (L). "
        "Null: the most that fits the budget; without budgets, a range that suits the span.",
    )
    epsilon: Positive | None = Field(
        None, description="rbf: the Gaussians' ε. Null: 1 / the median squared distance between inputs."
    )
    degree: Annotated[Count, Field(le=16)] = Field(2, description="monomial: the highest total degree.")
    rank: Count | None = Field(None, description="Rank of the two factors that store A. Null: A stays whole.")
    truncation: Literal["svd", "data"] = Field(
        "data", description="Keep the leading directions of A (svd, the paper's) or of Φ(X)A (data)."
    )
    span: Annotated[str, AfterValidator(_two_names)] | None = Field(
        None, description='"first:last" layer to replace. Null: the paper\'s, widened if the budget needs it.'
    )

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        return {"rank": Range(2, 256, log=True, whole=True)}

    @classmethod
    def in_effect(cls, values: Values) -> Values:
        idle = {"degree"} if values["dictionary"] == "rbf" else {"dictionary_size", "epsilon"}
        if values["rank"] is None:
            idle.add("truncation")
        return {name: value for name, value in values.items() if name not in idle}


class SpectralSettings(Settings):
    """Trains one eigenvalue per unit, and removes the units with the smallest (Buffoni et al.)."""

    method: ClassVar[str] = "spectral"

    percentile: Annotated[Real, Field(ge=0, lt=100)] | None = Field(
        None, description="Percent of all hidden units to remove. Null: the least that fits the budget."
    )
    protocol: Literal["pre", "post"] = Field(
        "pre", description="pre: train λ, prune, train φ. post: train both, then prune."
    )

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        protocols: Space = {"protocol": Choice(("pre", "post"))}
        return protocols if outline.has_budgets else protocols | {"percentile": Range(20, 95)}


class EpochMaskSettings(KeepSettings):
    """For methods that mask the dense run at some epoch. One schedule keeps their comparison fair."""

    produces: ClassVar[Kind] = "mask"

    epoch: Count | None = Field(None, description="Mask the weights after this epoch. Null: the last.")
    scope: Literal["global", "layer"] = Field("global", description="Rank all weights together, or by layer.")
    finish_training: bool = Field(True, description="Train the remaining epochs under the mask.")

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        return super().ranges(outline) | {"epoch": Range(1, outline.epochs, whole=True)}

    @classmethod
    def first(cls, outline: Outline) -> Values:
        return super().first(outline) | {"epoch": outline.epochs}

    @classmethod
    def limits(cls, outline: Outline) -> dict[str, tuple[int, str]]:
        return {"epoch": (outline.epochs, f"training ends after epoch {outline.epochs} (train.epochs)")}


class KoopmanSettings(EpochMaskSettings):
    """Masks the weights that are smallest at the predicted end of training (Redman et al.)."""

    method: ClassVar[str] = "koopman"

    score: Literal["magnitude"] = Field("magnitude", description="Score by the mode with eigenvalue 1 (KMP).")


class MagnitudeSettings(EpochMaskSettings):
    """Baseline: masks the smallest weights."""

    method: ClassVar[str] = "magnitude"


class L1Settings(KeepSettings):
    """Baseline: removes the units with the smallest sum of absolute incoming weights."""

    method: ClassVar[str] = "l1"

    scope: Literal["layer", "global"] = Field("layer", description="Rank units by layer, or all together.")

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        return super().ranges(outline) | {"scope": Choice(("layer", "global"))}


class RandomSettings(KeepSettings):
    """Baseline: removes units, or masks weights, at random."""

    method: ClassVar[str] = "random"

    kind: Kind = Field("structured", description="Remove units (structured) or mask weights (mask).")
