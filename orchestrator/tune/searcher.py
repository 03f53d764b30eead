"""The dispatcher as Tune's searcher: each of its assignments is one Tune trial."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ray.tune.search import Searcher

from orchestrator.cluster.capacity import Capacity
from orchestrator.search.dispatcher import Assignment, Dispatcher
from search_spaces.errors import WorkError
from search_spaces.study import DENSE
from trainables.outcome import Outcome
from trainables.trial import LESS_MEMORY
from trainables.worker.trainable import HALT, OUTCOME, RESOURCES, WORK

_REST_SECONDS = 1  # With nothing to offer. Any trial's end cuts it short.


class Halt(BaseException):
    """Carries an error out through Tune, which would blame any Exception on a trial and go on."""


@contextmanager
def halting() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise Halt from error


class Unsaved:
    """Tune pickles its parts to restore them. We resume from the ledger instead."""

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).touch()


@dataclass(eq=False)
class Attempt:
    """One offer of an assignment to Tune. After a worker's death there may be another."""

    assignment: Assignment
    epochs_before: int = -1  # How many the assignment had when it was offered. -1 the first time.
    heard_at: float | None = None  # None while it has no worker.
    offered_at: float = field(default_factory=time.monotonic)
    cause_of_death: str = ""
    end_reason: str = ""  # Why we ended it.


class CellSearcher(Unsaved, Searcher):
    """Tune asks it for each next trial, and it answers with whatever work the dispatcher can start."""

    def __init__(self, dispatcher: Dispatcher, capacity: Capacity) -> None:
        super().__init__()
        self.attempts: dict[str, Attempt] = {}
        self._dispatcher, self._capacity = dispatcher, capacity
        self._orphans: list[Assignment] = []
        self._rests_until = 0.0
        self._workers_to_start = min(capacity.standing_workers, dispatcher.rows_left)

    def suggest(self, trial_id: str) -> Any:
        with halting():
            attempt = self._next()
        if attempt is None:
            return None if self.attempts else Searcher.FINISHED
        self.attempts[trial_id] = attempt
        self._workers_to_start -= 1
        return {
            WORK: attempt.assignment.work,
            RESOURCES: self._capacity.granted_by_label[attempt.assignment.label],
        }

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        self.attempts[trial_id].heard_at = time.monotonic()
        with halting():
            self._dispatcher.report(self.attempts[trial_id].assignment, result[OUTCOME])

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        attempt, self._rests_until = self.attempts.pop(trial_id), 0
        assignment = attempt.assignment
        with halting():
            if result and HALT in result:
                raise WorkError(result[HALT])
            if result and not error:
                self._dispatcher.report(assignment, _final(result[OUTCOME]))
            elif not attempt.end_reason and len(assignment.outcome.history) > attempt.epochs_before:
                # Tune's retries count every pre-emption, and skip a trial whose reused worker had just died.
                self._orphans.append(assignment)
            else:
                reason = attempt.end_reason or _why_it_died(attempt.cause_of_death)
                self._dispatcher.report(
                    assignment, replace(assignment.outcome, status="failed", message=reason)
                )

    def _next(self) -> Attempt | None:
        if self._orphans:
            orphan = self._orphans.pop()
            return Attempt(orphan, len(orphan.outcome.history))
        if time.monotonic() < self._rests_until:
            return None
        granted_by_label = self._capacity.granted_by_label
        under_way = [granted_by_label[attempt.assignment.label] for attempt in self.attempts.values()]
        room = {
            granted: self._capacity.has_room(granted, under_way) for granted in set(granted_by_label.values())
        }
        no_room = {label for label, granted in granted_by_label.items() if not room[granted]}
        if any(room.values()) and (assignment := self._dispatcher.assign(no_room)):
            return Attempt(assignment)
        if self.attempts and self._workers_to_start > 0:  # They import while the first stage trains.
            return Attempt(Assignment(None, DENSE))
        self._rests_until = time.monotonic() + _REST_SECONDS
        return None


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
