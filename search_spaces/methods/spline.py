from typing import ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Choice, Range, Space, Values
from search_spaces.methods.base import OPTIMAL, KeepSettings, RefitSettings, SearchContext
from search_spaces.sections.base import Fraction, NonNegative


class SplineSettings(RefitSettings, KeepSettings):
    """Removes units whose partition line nearly repeats another's (You, Balestriero et al.)."""

    method: ClassVar[str] = "spline"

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
