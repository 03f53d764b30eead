from typing import ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Space
from search_spaces.settings import EpochMaskSettings, SearchContext


class KoopmanSettings(EpochMaskSettings):
    """Masks the weights that are smallest at the predicted end of training (Redman et al.)."""

    method: ClassVar[str] = "koopman"

    score: Literal["magnitude", "gradient"] = Field(
        "magnitude", description="Score by the mode with eigenvalue 1 (KMP), or by a decaying one (KGP)."
    )

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        return context.epochs or 1  # Weights that came trained must move for an epoch.
