from typing import ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Range, Space, Values
from search_spaces.section import Fraction, NonNegative
from search_spaces.settings import KeepSettings, SearchContext


class SplineSettings(KeepSettings):
    """Removes units whose partition line nearly repeats another's (You, Balestriero et al.)."""

    method: ClassVar[str] = "spline"

    rho: NonNegative = Field(0.05, description="Weight of the bias gap against the angle (ρ).")
    scope: Literal["layer", "global"] = Field(
        "layer", description="Every layer loses the same share, or the pairs of all are ranked together."
    )
    early_bird: bool = Field(False, description="Prune once the partition settles, then finish training.")
    threshold: Fraction = Field(0.15, description="early_bird: the distance below which it has settled.")
    merge: bool = Field(False, description="Add a removed unit's outgoing weights to its twin's.")

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        return super().ranges(context) | {"rho": Range(0.01, 0.4, log=True)}

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return set() if values["early_bird"] else {"threshold"}
