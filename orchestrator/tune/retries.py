"""Work that runs out of memory or loses its worker gets another try, and then a last one alone."""

import time
from dataclasses import dataclass, field

from orchestrator.search.dispatcher import Assignment
from trainables.worker.grants import GrantedResources

_PAUSE, _LAST_PAUSE = 2, 8  # Seconds for a neighbour's peak of memory to pass.


@dataclass(eq=False)
class Attempt:
    """One offer of an assignment to Tune."""

    assignment: Assignment
    granted: GrantedResources
    epochs_before: int | None = None  # The most that an earlier attempt reached. None for the first.
    heard_at: float | None = None  # None while it has no worker.
    offered_at: float = field(default_factory=time.monotonic)  # Or when it will be.
    cause_of_death: str = ""
    end_reason: str = ""  # Why we ended it.

    def retry(self, epochs: int, died: bool) -> "Attempt | None":
        """After it has reached `epochs`. Work that gains one each time goes on, as on pre-emptible nodes."""
        most = max(epochs, self.epochs_before or 0)
        is_stuck = most == (self.epochs_before or 0)
        if self.end_reason or (is_stuck and self.granted.alone):
            return None
        # Tune has already given a worker that died its second try.
        is_last = is_stuck and (died or self.epochs_before is not None)
        granted = self.granted.with_no_neighbours() if is_last else self.granted
        pause = 0 if died else _LAST_PAUSE if is_last else _PAUSE
        return Attempt(self.assignment, granted, most, offered_at=time.monotonic() + pause)
