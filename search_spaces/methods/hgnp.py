from typing import Annotated, ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Range, Space, Values
from search_spaces.methods.base import RoundSettings, SearchContext
from search_spaces.sections.base import Fraction, NonNegative, Whole


class HgnpSettings(RoundSettings):
    """Removes units in rounds while it trains toward a flat minimum (Ebrahimi and Klabjan)."""

    method: ClassVar[str] = "hgnp"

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
