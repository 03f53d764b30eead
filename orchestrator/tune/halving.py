"""Ray's ASHA, kept apart for each cell and segment of training."""

import math
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from ray.tune.schedulers import ASHAScheduler, TrialScheduler

from orchestrator.ledger.rows import CellKey, Row
from search_spaces.methods.base import Settings
from search_spaces.methods.registry import SETTINGS
from trainables.outcome import FINETUNING, Epoch, Outcome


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
    """The epoch, scored no worse than before fine-tuning if the model was refitted and so can go back."""
    settings = SETTINGS.get(row.spec.method, Settings)
    if epoch.segment != FINETUNING or not settings.refits_with(row.spec.values):
        return epoch
    return replace(
        epoch, val_score=max(epoch.val_score, outcome.figures["pruned_score"], key=row.metric.merit)
    )
