"""The settings of the five published methods, in the order in which they are listed."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from search_spaces.domains import Choice, Range, Space, Values, fixed
from search_spaces.methods.base import (
    OPTIMAL,
    DepthSettings,
    EpochMaskSettings,
    FactorizeSettings,
    KeepSettings,
    RefitSettings,
    RoundSettings,
    SearchContext,
)
from search_spaces.sections.base import Count, Fraction, NonNegative, Positive, Real, Whole

MAX_DICTIONARY_SIZE = 8192  # Its float64 Gram matrix takes 512 MiB.
PAPERS_RANK = 10  # EDMD's paper finds this rank enough (section 4.2.1).
# With one of these, a method changes the model's size even without a budget.
SIZE_SETTINGS = frozenset(
    {"percentile", "dictionary", "dictionary_size", "degree", "rank", "span", "pattern"}
)
HIDDEN_UNITS = "hidden_units"
_OWN_SETTINGS = {
    "rbf": {"dictionary_size", "epsilon"},
    "monomial": {"degree"},
    "tensor_train": {"degree", "snapshots", "max_tt_rank", "tt_share"},
}


class SplineSettings(DepthSettings, RefitSettings, KeepSettings):
    """Removes units whose partition line nearly repeats another's (You, Balestriero et al.)."""

    method: ClassVar[str] = "spline"
    own_settings: ClassVar[tuple[str, ...]] = ("rho",)

    rho: NonNegative = Field(0.05, description="Weight of the bias gap against the angle (ρ).")
    scope: Literal["layer", "global", "optimal"] = Field(
        "layer",
        description=f"Every layer loses the same share; or rank the pairs of all together; or {OPTIMAL}",
    )
    early_bird: bool = Field(False, description="Prune as soon as the partition settles.")
    threshold: Fraction = Field(0.15, description="early_bird: the distance below which it has settled.")
    finish_training: bool = Field(True, description="early_bird: train the remaining epochs after the cut.")
    merge: bool = Field(False, description="Add a removed unit's outgoing weights to its twin's.")

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        return super().ranges(context) | {"rho": Range(0.01, 0.4, log=True)}

    @classmethod
    def further_ranges(cls, context: SearchContext) -> Space:
        switches = ("merge", "early_bird") if context.epochs else ("merge",)
        return super().further_ranges(context) | dict.fromkeys(switches, Choice((False, True)))

    @classmethod
    def dense_epochs(cls, space: Space, context: SearchContext, diagnostics: bool) -> set[int]:
        """Every epoch, if the ticket or the diagnostics need the distances between partitions."""
        return set(range(context.epochs)) if diagnostics or True in space["early_bird"].grid() else set()

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return set() if values["early_bird"] else {"threshold", "finish_training"}


class HgnpSettings(RoundSettings):
    """Removes units in rounds while it trains toward a flat minimum (Ebrahimi and Klabjan)."""

    method: ClassVar[str] = "hgnp"
    own_settings: ClassVar[tuple[str, ...]] = ("mu", "bound")
    paper_values: ClassVar[Values] = {"pace": "count", "score_batches": 1, "min_width": 0.0}

    mu: NonNegative = Field(0.001, description="Weight of the curvature penalty (μ).")
    bound: NonNegative = Field(0.5, description="Curvature above which the penalty applies (B).")
    warmup_epochs: Annotated[Whole, Field(ge=0)] | None = Field(
        None, description="Epochs before the first round (E1). Null: a quarter of method_epochs."
    )
    penalty_in: Literal["both", "training", "scoring"] = Field(
        "both", description="Where the penalty counts. The last two are the paper's ablations."
    )
    switch_keep: Fraction | None = Field(
        None, description="The hybrid: no penalty until the model has shrunk to this size. Null: always on."
    )

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        penalty: Space = {"mu": Range(1e-4, 1e-1, log=True), "bound": Range(0.1, 10, log=True)}
        return super().ranges(context) | penalty

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return super().idle(values) | ({"bound", "penalty_in", "switch_keep"} if values["mu"] == 0 else set())

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        return context.method_epochs

    @classmethod
    def limits(cls, context: SearchContext) -> dict[str, tuple[int, str]]:
        why = f"the first round must come before the last of the {context.method_epochs} method_epochs"
        return {"warmup_epochs": (context.method_epochs - 1, why)}


def _two_names(span: str) -> str:
    names = [name.strip() for name in span.split(":")]
    if len(names) != 2 or not all(names):
        raise ValueError(f'write "first:last" with two layers\' names, such as "fc1:act3", got {span!r}.')
    return ":".join(names)


class EdmdSettings(FactorizeSettings, RefitSettings):
    """Replaces a span of layers by a linear map on a dictionary of functions (Sugishita et al.)."""

    method: ClassVar[str] = "edmd"
    extra_columns: ClassVar[tuple[str, ...]] = ("span_keep",)
    own_settings: ClassVar[tuple[str, ...]] = ("dictionary_size", "degree", "rank")
    paper_values: ClassVar[Values] = {"truncation": "svd"}

    dictionary: Literal["rbf", "monomial", "tensor_train", "hidden_units"] = Field(
        "rbf",
        description="The functions Φ. tensor_train measures nonlinearity, and does not compress. "
        "hidden_units replaces a run of blocks by the MLP before it, and is the default with `uniform`.",
    )
    dictionary_size: Annotated[Whole, Field(ge=2, le=MAX_DICTIONARY_SIZE)] | None = Field(
        None,
        description="rbf: the constant, the inputs and the Gaussians together (L). "
        "Null: the most that fits the budget; without budgets, a range that suits the span.",
    )
    epsilon: Positive | None = Field(
        None, description="rbf: the Gaussians' ε. Null: 1 / the median squared distance between inputs."
    )
    degree: Annotated[Count, Field(le=16)] = Field(
        2, description="monomial: the highest total degree. tensor_train: the highest power of each input."
    )
    rank: Count | None = Field(None, description="Rank of the two factors that store A. Null: A stays whole.")
    truncation: Literal["svd", "data"] = Field(
        "data", description="Keep the leading directions of A (svd, the paper's) or of Φ(X)A (data)."
    )
    span: Annotated[str, AfterValidator(_two_names)] | None = Field(
        None, description='"first:last" layer to replace. Null: the paper\'s, widened if the budget needs it.'
    )
    snapshots: Count = Field(10_000, description="tensor_train: the most snapshot pairs to fit on (M).")
    max_tt_rank: Count = Field(256, description="tensor_train: the bound on its ranks.")
    tt_share: Fraction = Field(
        0.999, description="tensor_train: each SVD keeps this share of the sum of its singular values."
    )

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        if context.uniform:
            return {"dictionary": fixed(HIDDEN_UNITS)}
        return {"rank": Range(2, 256, log=True, whole=True)}

    @classmethod
    def sweep_ranges(cls, context: SearchContext) -> Space:
        return cls.ranges(context) | ({} if context.uniform else {"degree": Range(1, 3, whole=True)})

    @classmethod
    def papers_choice(cls, values: Values, context: SearchContext) -> Values:
        return {"dictionary_size": 231, "degree": 2, "rank": PAPERS_RANK}  # tables 2 and 3

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        idle = set().union(*_OWN_SETTINGS.values())
        if values["dictionary"] == HIDDEN_UNITS:
            return idle | {"rank", "truncation", "factorize"}
        idle -= _OWN_SETTINGS[str(values["dictionary"])]
        return idle | {"truncation"} if values["rank"] is None else idle


class SpectralSettings(DepthSettings, RefitSettings):
    """Trains one eigenvalue per unit, and removes the units with the smallest (Buffoni et al.)."""

    method: ClassVar[str] = "spectral"
    own_settings: ClassVar[tuple[str, ...]] = ("percentile",)

    percentile: Annotated[Real, Field(ge=0, lt=100)] | None = Field(
        None, description="Percent of all hidden units to remove. Null: the least that fits the budget."
    )
    protocol: Literal["pre", "post"] = Field(
        "pre", description="pre: train λ, prune, train φ. post: train both, then prune."
    )
    l1: NonNegative = Field(0.0, description="Weight of a penalty on the sum of |λ|.")
    init: Literal["random", "dense"] = Field(
        "random",
        description="Start as the authors do, or from the dense model: the default if you bring weights.",
    )
    scope: Literal["global", "optimal"] = Field(
        "global", description=f"Rank all units together, or {OPTIMAL}"
    )

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        protocols: Space = {"protocol": Choice(("pre", "post"))}
        if context.has_weights:
            protocols["init"] = fixed("dense")
        return protocols if context.has_budgets else protocols | {"percentile": Range(20, 95)}

    @classmethod
    def papers_choice(cls, values: Values, context: SearchContext) -> Values:
        """The highest percentile at which the paper finds the accuracy unchanged (figures 3 and 4)."""
        return {"percentile": 90.0 if values["protocol"] == "pre" else 70.0}

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        dense = context.epochs if "dense" in space["init"].grid() else 0
        return dense + context.method_epochs * (2 if "pre" in space["protocol"].grid() else 1)


class KoopmanSettings(EpochMaskSettings):
    """Masks the weights that are smallest at the predicted end of training (Redman et al.)."""

    method: ClassVar[str] = "koopman"

    score: Literal["magnitude", "gradient"] = Field(
        "magnitude", description="Score by the mode with eigenvalue 1 (KMP), or by a decaying one (KGP)."
    )

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        return context.epochs or 1  # Weights that came trained must move for an epoch.

    @classmethod
    def dense_epochs(cls, space: Space, context: SearchContext, diagnostics: bool) -> set[int]:
        """The epochs whose modes may be needed, and the one before each, from which it is replayed."""
        chosen = super().dense_epochs(space, context, diagnostics)
        watched = {each for epoch in chosen for each in compared_epochs(epoch)} if diagnostics else chosen
        return watched | {epoch - 1 for epoch in watched}


def compared_epochs(epoch: int) -> list[int]:
    """The epochs whose masks the diagnostics compare with this one's. They are few, as each is replayed."""
    return sorted({1, math.ceil(epoch / 2), epoch})
