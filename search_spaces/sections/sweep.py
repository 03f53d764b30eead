"""The `sweep:` section, which makes a study run a grid of each method's own settings instead of a search."""

from typing import Annotated

from pydantic import Field

from search_spaces.sections.base import Section, Whole

FEWEST_VALUES = 3
DEFAULT_BUDGETS = [0.5, 0.2]  # A sweep of a study without budgets runs at these.


class Sweep(Section):
    """How fine a sweep's grids are, and what each of their points gets."""

    values: Annotated[Whole, Field(ge=FEWEST_VALUES, le=20)] = 5
    refit: bool = False
    # With `effort: equal`, every model gets at least so many epochs: those of the study that is swept.
    epochs: Annotated[Whole, Field(ge=0)] = 0

    def values_for(self, settings: int) -> int:
        """How many values each range gets, in a method that varies so many settings."""
        return max(FEWEST_VALUES, self.values - 1) if settings == 2 else self.values
