"""The `sweep:` section: how `prunetune sweep` varies the methods' own settings. A search ignores it."""

from typing import Annotated

from pydantic import Field

from search_spaces.sections.base import Fraction, Section, Whole

FEWEST_VALUES = 3
DEFAULT_BUDGETS = [0.5, 0.2]  # A sweep of a study without budgets runs at these.


class SweptStudy(Section):
    """What a sweep keeps of the study that it was made from, so that the two can be compared."""

    epochs: Annotated[Whole, Field(ge=0)] = 0  # With `effort: equal`, every model gets at least so many.
    smallest_budget: Fraction | None = None  # A method that decides its own size must be able to reach it.


class Sweep(Section):
    """How fine a sweep's grids are. `prunetune sweep` adds `of`, which makes the study a sweep."""

    values: Annotated[Whole, Field(ge=FEWEST_VALUES, le=20)] = 5
    refit: bool = False
    of: SweptStudy | None = None

    def values_for(self, settings: int) -> int:
        """How many values each range gets, in a method that varies so many settings."""
        return max(FEWEST_VALUES, self.values - 1) if settings == 2 else self.values
