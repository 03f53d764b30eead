"""Tune's scheduler for a study: it stops trials that trail or overrun, and says what it is waiting for."""

import time
from collections.abc import Callable
from typing import Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler, TrialScheduler

from orchestrator.cluster.capacity import Capacity
from orchestrator.cluster.ray_internals.tune import Controller, last_error
from orchestrator.tune.halving import Halving
from orchestrator.tune.searcher import Attempt, CellSearcher, Unsaved
from trainables.worker.trainable import OUTCOME

_QUIET_SECONDS = 5  # A wait for a missing node is mentioned after this long.
_BUSY_SECONDS = 60  # A wait for resources that exist is mentioned after this long.


class CellScheduler(Unsaved, FIFOScheduler):
    """Judges each epoch's result, and watches the trials' clocks in every turn of Tune's loop."""

    def __init__(
        self,
        searcher: CellSearcher,
        capacity: Capacity,
        halving: Halving | None,
        timeout: float | None,
        ray_is_ours: bool,
        say: Callable[[str], None],
    ) -> None:
        super().__init__()
        self.controller: Controller | None = None
        self._attempts, self._capacity, self._halving = searcher.attempts, capacity, halving
        self._searcher, self._timeout, self._ray_is_ours, self._say = searcher, timeout, ray_is_ours, say
        self._mentioned: set[str] = set()

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        if self.controller is None:
            self.controller, self._first = Controller(tune_controller), trial

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        row = self._attempts[trial.trial_id].assignment.row
        stop = row and self._halving and self._halving.trails(row, result[OUTCOME])
        return TrialScheduler.STOP if stop else TrialScheduler.CONTINUE

    def on_trial_error(self, tune_controller: Any, trial: Trial) -> None:
        if attempt := self._attempts.get(trial.trial_id):
            attempt.cause_of_death, attempt.heard_at = last_error(trial), None
            attempt.offered_at = time.monotonic()

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        """Tend the workers and the trials before choosing. Tune calls this in every turn of its loop."""
        if self.controller:
            idle_workers = 0 if self._searcher.needs_a_whole_gpu else self._capacity.standing_workers
            self.controller.keep_idle_workers(self._first, idle_workers)
            self.controller.forget_finished()
            live = [trial for trial in tune_controller.get_trials() if trial.trial_id in self._attempts]
            for trial in live:
                if trial.status == Trial.RUNNING:
                    self._watch(trial, self._attempts[trial.trial_id], self.controller)
                else:
                    self._mention_wait(self._attempts[trial.trial_id])
        return super().choose_trial_to_run(tune_controller)

    def _watch(self, trial: Trial, attempt: Attempt, controller: Controller) -> None:
        """End a trial that overruns its time. The clock runs only while the trial has a worker."""
        attempt.heard_at = attempt.heard_at or time.monotonic()
        spent = attempt.assignment.outcome.figures.get("seconds", 0) + time.monotonic() - attempt.heard_at
        if self._timeout and spent > self._timeout and attempt.assignment.row and not attempt.end_reason:
            attempt.end_reason = f"it ran for more than search.trial_timeout, {self._timeout:g} s."
            controller.end_for_good(trial)

    def _mention_wait(self, attempt: Attempt) -> None:
        granted, waited = attempt.granted, time.monotonic() - attempt.offered_at
        if waited > _QUIET_SECONDS and self._capacity.slots(granted) == 0:
            source = "the autoscaler to add a node" if self._capacity.grows else "a node to join"
            message = f"Waiting for {source} with {granted}."
        elif waited > _BUSY_SECONDS and not any(other.heard_at for other in self._attempts.values()):
            message = f"Waiting for {granted}, which other jobs are using."
            if self._ray_is_ours:  # No other job runs on it.
                message = "Waiting for a worker to start. This machine is busy, or its disk is slow."
        else:
            return
        if message not in self._mentioned:
            self._mentioned.add(message)
            self._say(message)
