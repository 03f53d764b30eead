"""The dispatcher as Tune's searcher: each of its assignments is one Tune trial.

Work that runs out of memory or loses its worker gets another try, and then a last one alone.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ray.tune.search import Searcher

from orchestrator.cluster.capacity import Capacity
from orchestrator.search.dispatcher import Assignment, Dispatcher
from search_spaces.errors import WorkError
from trainables.outcome import Outcome
from trainables.trial import LESS_MEMORY
from trainables.worker.grants import GrantedResources
from trainables.worker.trainable import HALT, OUTCOME, RESOURCES, WORK

_REST_SECONDS = 1  # The pause when there is nothing to offer. Any trial's end cuts it short.
_PAUSE, _LAST_PAUSE = 2, 8  # Seconds for a neighbour's peak of memory to pass.


class Halt(BaseException):
    """Carries an error out through Tune, which would blame any Exception on a trial and go on."""


@contextmanager
def halting() -> Iterator[None]:
    """Turn any error in the block into a `Halt`."""
    try:
        yield
    except Exception as error:
        raise Halt from error


class Unsaved:
    """Leaves a part of Tune out of its pickles. A study resumes from the ledger instead."""

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).touch()


@dataclass(eq=False)
class Attempt:
    """One offer of an assignment to Tune."""

    assignment: Assignment
    granted: GrantedResources
    epochs_before: int | None = None  # The most epochs that an earlier attempt reached, if there was one.
    heard_at: float | None = None  # When its worker was last heard of. None while it has no worker.
    offered_at: float = field(default_factory=time.monotonic)  # In the future, while a retry pauses.
    cause_of_death: str = ""
    end_reason: str = ""  # Why we killed its worker, if we did.

    def retry(self, epochs: int, died: bool) -> "Attempt | None":
        """The next attempt, or None. Work that gains an epoch each time goes on, as on pre-emptible nodes."""
        most = max(epochs, self.epochs_before or 0)
        is_stuck = most == (self.epochs_before or 0)
        if self.end_reason or (is_stuck and self.granted.alone):
            return None
        # Tune has already given a worker that died its second try.
        is_last = is_stuck and (died or self.epochs_before is not None)
        granted = self.granted.with_no_neighbours() if is_last else self.granted
        pause = 0 if died else _LAST_PAUSE if is_last else _PAUSE
        return Attempt(self.assignment, granted, most, offered_at=time.monotonic() + pause)


class CellSearcher(Unsaved, Searcher):
    """Answers Tune's request for a next trial with whatever work the dispatcher can start."""

    def __init__(self, dispatcher: Dispatcher, capacity: Capacity, say: Callable[[str], None]) -> None:
        super().__init__()
        self.attempts: dict[str, Attempt] = {}
        self._dispatcher, self._capacity, self._say = dispatcher, capacity, say
        self._retries: list[Attempt] = []  # Those that are yet to be offered.
        self._rests_until = 0.0

    def suggest(self, trial_id: str) -> Any:
        with halting():
            attempt = self._next()
        if attempt is None:
            return None if self.attempts or self._retries else Searcher.FINISHED
        self.attempts[trial_id] = attempt
        return {WORK: attempt.assignment.work, RESOURCES: attempt.granted}

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        self.attempts[trial_id].heard_at = time.monotonic()
        with halting():
            self._dispatcher.report(self.attempts[trial_id].assignment, result[OUTCOME])

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        attempt, self._rests_until = self.attempts.pop(trial_id), 0
        assignment, died = attempt.assignment, error or not result
        with halting():
            if result and HALT in result:
                raise WorkError(result[HALT])
            if result and not died:
                outcome = _final(result[OUTCOME])
            else:
                reason = attempt.end_reason or _why_it_died(attempt.cause_of_death)
                outcome = replace(assignment.outcome, status="failed", message=reason)
            may_pass = died or outcome.out_of_memory
            if may_pass and (retry := attempt.retry(len(outcome.history), died)):
                self._retries.append(retry)
                self._say(_retrying(retry, died))
            else:
                self._dispatcher.report(assignment, outcome)

    @property
    def needs_a_whole_gpu(self) -> bool:
        """Whether a last try is waiting for a whole GPU, of which each idle worker holds a part."""
        waiting = [*self._retries, *(each for each in self.attempts.values() if each.heard_at is None)]
        return any(each.granted.alone and each.granted.gpu for each in waiting)

    def _next(self) -> Attempt | None:
        under_way = [attempt.granted for attempt in self.attempts.values()]
        for retry in self._retries:
            if retry.offered_at <= time.monotonic() and self._capacity.has_room(retry.granted, under_way):
                self._retries.remove(retry)
                retry.offered_at = time.monotonic()
                return retry
        # New work would take the room that a last try is waiting for.
        if self.needs_a_whole_gpu or any(retry.granted.alone for retry in self._retries):
            return None
        if time.monotonic() < self._rests_until:
            return None
        under_way += [retry.granted for retry in self._retries]  # Each keeps its place through its pause.
        granted_by_label = self._capacity.granted_by_label
        room = {
            granted: self._capacity.has_room(granted, under_way) for granted in set(granted_by_label.values())
        }
        no_room = {label for label, granted in granted_by_label.items() if not room[granted]}
        if any(room.values()) and (assignment := self._dispatcher.assign(no_room)):
            return Attempt(assignment, granted_by_label[assignment.label])
        self._rests_until = time.monotonic() + _REST_SECONDS
        return None


def _retrying(retry: Attempt, died: bool) -> str:
    alone = (" with a GPU to itself" if retry.granted.gpu else " for the last time") * retry.granted.alone
    return f"{retry.assignment} {'lost its worker' if died else 'ran out of memory'}. Trying again{alone}."


def _final(outcome: Outcome) -> Outcome:
    if outcome.status != "running":
        return outcome
    last = outcome.history[-1]
    reason = f"behind its cell's median after epoch {last.number} of {last.segment}."
    return replace(outcome, status="stopped", message=reason)


def _why_it_died(cause: str) -> str:
    if "low on memory" in cause:
        return f"it ran out of memory, and Ray ended its worker. {LESS_MEMORY}"
    return (
        f"its worker kept dying, most likely because it ran out of memory. {LESS_MEMORY} See logs/study.log."
    )
