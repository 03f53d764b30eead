from typing import Annotated, ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Choice, Range, Space, fixed
from search_spaces.methods.base import OPTIMAL, RefitSettings, SearchContext
from search_spaces.sections.base import NonNegative, Real


class SpectralSettings(RefitSettings):
    """Trains one eigenvalue per unit, and removes the units with the smallest (Buffoni et al.)."""

    method: ClassVar[str] = "spectral"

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
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        dense = context.epochs if "dense" in space["init"].grid() else 0
        return dense + context.method_epochs * (2 if "pre" in space["protocol"].grid() else 1)
