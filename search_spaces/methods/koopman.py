import math
from typing import ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Space
from search_spaces.methods.base import EpochMaskSettings, SearchContext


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
