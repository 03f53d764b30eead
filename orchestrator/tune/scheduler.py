"""Tune's scheduler for a study: it stops trials that trail or overrun, and says what it is waiting for."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler, TrialScheduler

from orchestrator.cluster.capacity import Capacity
from orchestrator.cluster.ray_internals.tune import Controller, last_error
from orchestrator.ledger.rows import CellKey, Row
from orchestrator.tune.searcher import Attempt, CellSearcher, Unsaved
from trainables.outcome import FINETUNING, Epoch, Outcome
from trainables.worker.trainable import OUTCOME

_QUIET_SECONDS = 5  # A wait for a missing node is mentioned after this long.
_BUSY_SECONDS = 60  # A wait for resources that exist is mentioned after this long.


class Halving:
    """Stops a search trial that trails its cell's median at a rung: a quarter, then half of a segment."""

    def __init__(self, rows: Sequence[Row]) -> None:
        """`rows` is the ledger's own list, which grows."""
        self._brackets: dict[tuple[CellKey, str, int, int], ASHAScheduler] = {}
        self._rows = rows
        self._judged: dict[int, int] = {}
        for row in rows:  # A new Tuner knows nothing of the rungs.
            self.trails(row, row.outcome)

    def trails(self, row: Row, outcome: Outcome) -> bool:
        """Whether the trial is to stop. Each epoch is judged once, though a checkpoint may repeat some."""
        new = outcome.history[self._judged.get(row.trial, 0) :]
        self._judged[row.trial] = self._judged.get(row.trial, 0) + len(new)
        return any(self.should_stop(row, _at_its_best(row, outcome, epoch)) for epoch in new)

    def should_stop(self, row: Row, epoch: Epoch) -> bool:
        grace = math.ceil(epoch.last / 4)
        # Only a rung's own epoch is judged: ASHA would enter a trial that began later at a rung it never ran.
        if row.spec.phase != "search" or epoch.number not in (grace, 2 * grace) or epoch.number == epoch.last:
            return False
        # With `effort: equal`, the trials of one cell may fine-tune for different lengths. And a winner
        # that is cut again to meet a latency budget must not lose to the larger model that it was.
        if (key := (row.cell, epoch.segment, epoch.last, len(row.spec.corrections))) not in self._brackets:
            self._brackets[key] = ASHAScheduler(
                "epoch",
                "merit",
                "max",
                max_t=2 * grace,
                grace_period=grace,
                reduction_factor=2,
                stop_last_trials=False,
            )
        trial: Any = SimpleNamespace(trial_id=row.trial)
        no_controller: Any = None
        self._brackets[key].on_trial_add(no_controller, trial)
        result = {"epoch": epoch.number, "merit": row.metric.merit(epoch.val_score)}
        decision = self._brackets[key].on_trial_result(no_controller, trial, result)
        return decision == TrialScheduler.STOP and not self._is_first(row)

    def _is_first(self, row: Row) -> bool:
        """True for a cell's first row. The paper's settings always finish, as the search's yardstick."""
        return row is next(other for other in self._rows if other.cell == row.cell)


def _at_its_best(row: Row, outcome: Outcome, epoch: Epoch) -> Epoch:
    """The epoch, scored no worse than before fine-tuning, since the model can go back."""
    if epoch.segment != FINETUNING:
        return epoch
    before = outcome.figures.get("pruned_score", epoch.val_score)
    return replace(epoch, val_score=max(epoch.val_score, before, key=row.metric.merit))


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
