"""Turns rows into work for the workers, and their reports into ledger entries.

A trial that waited for a stage would hold a worker that the stage may need. So a stage is work of its own,
and a trial goes out only once its stages exist.
"""

import logging
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace

from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import Row
from orchestrator.search.agenda import Agenda
from orchestrator.search.plan import Plan
from search_spaces.study import DENSE
from trainables.outcome import NoResult, Outcome
from trainables.storage.trial_files import TrialFiles
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage, is_cached
from trainables.trial import Trial, Work

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Assignment:
    """One piece of work for a worker, and how it stands."""

    work: Work
    label: str  # The method whose resources it takes.
    row: Row | None = None  # None for a stage.
    outcome: Outcome = field(default_factory=Outcome)
    remakes: Row | None = None  # A finished row whose model was lost. `row` is then None.

    def __str__(self) -> str:
        return str(self.row or self.remakes or self.work)


class Dispatcher:
    """`assign` gives work that can start, and `report` takes what a worker says of it. It needs no Ray."""

    def __init__(self, plan: Plan, ledger: Ledger, files: Callable[[Row], TrialFiles]) -> None:
        self.study = plan.study
        self.agenda = Agenda(plan.study, plan.cells, ledger)
        self.running: list[Assignment] = []
        self.listeners: list[Callable[[Assignment], None]] = []
        self._plan, self._ledger, self._files, self._censor = plan, ledger, files, plan.study.censor
        self._cells = {cell.key: cell for cell in plan.cells}
        self._waiting = [row for row in ledger.rows if not row.finished]
        self._exists: dict[Stage, bool] = {}  # Storage is asked only once about each stage.
        self._broken: dict[Stage, str] = {}
        self._remade: set[Row] = set()

    @property
    def has_work(self) -> bool:
        return self.rows_left > 0

    @property
    def rows_left(self) -> int:
        return len(self._waiting) + self.agenda.rows_to_come()

    def remake(self, rows: list[Row]) -> list[Row]:
        """Run these finished rows again for their models, once at most. Returns those that will run."""
        self._waiting += (due := [row for row in rows if row not in self._remade])
        self._remade.update(due)
        return due

    def assign(self, no_room: Collection[str] = ()) -> Assignment | None:
        """Work that can start now, if there is any. `no_room` are the labels whose resources are taken."""
        for row in self._candidates(no_room):
            if assignment := self._first_step(row, no_room):
                self.running.append(assignment)
                self._announce(assignment)
                return assignment
        return None

    def report(self, assignment: Assignment, outcome: Outcome) -> None:
        if outcome.status == "running":
            assignment.outcome = outcome
            if assignment.row:
                assignment.row.outcome = outcome
        else:
            assignment.outcome = outcome = replace(outcome, message=self._censor(outcome.message))
            logger.info("%s: %s. %s", assignment, outcome.status, outcome.message)
            if assignment in self.running:
                self.running.remove(assignment)
            if (row := assignment.remakes) and _is_another_model(outcome, row.outcome):
                self._ledger.reopen(row)  # A row's figures must be those of its file.
                assignment.row = row
            if assignment.row:
                self._ledger.finish(assignment.row, outcome)
            elif isinstance(stage := assignment.work, Stage):
                self._exists[stage] = outcome.status == "complete"
                if outcome.status != "complete":
                    self._broken[stage] = f"{stage} failed: {outcome.message}"
        self._announce(assignment)

    def _candidates(self, no_room: Collection[str]) -> Iterator[Row]:
        yield from list(self._waiting)
        crowded = {cell.key for cell in self._plan.cells if cell.label in no_room}
        while row := self.agenda.open_row(blocked=crowded | {row.cell for row in self._waiting}):
            if row.finished:
                self._announce(Assignment(self._trial(row), row.spec.label, row, row.outcome))
            else:
                self._waiting.append(row)
                yield row

    def _first_step(self, row: Row, no_room: Collection[str]) -> Assignment | None:
        """The row's trial, or a stage that it lacks. None while it must wait, or if it cannot run."""
        trial, label = self._trial(row), DENSE if row.is_unpruned else row.spec.label
        own = Assignment(trial, label, remakes=row) if row.finished else Assignment(trial, label, row)
        try:
            lacking = [stage for needed in trial.stages(self._plan.task) for stage in self._lacking(needed)]
        except NoResult as reason:
            self._end_unrun(own, reason.outcome())
            return None
        if not lacking and own.label not in no_room:
            self._waiting.remove(row)
            return own
        for stage in lacking:
            if stage in self._broken:
                self._end_unrun(own, Outcome("failed", self._broken[stage]))
                return None
        building = [assignment.work for assignment in self.running]
        for stage in lacking:
            label = DENSE if isinstance(stage, DenseRun) else own.label  # All methods share the dense run.
            if stage not in building and label not in no_room:
                return Assignment(stage, label)
        return None

    def _lacking(self, stage: Stage) -> list[Stage]:
        """The missing stages on the way to `stage` that need nothing else first."""
        if stage not in self._exists:
            self._exists[stage] = is_cached(stage, self._plan.task)
        if self._exists[stage]:
            return []
        return [deeper for needed in stage.needs() for deeper in self._lacking(needed)] or [stage]

    def _end_unrun(self, assignment: Assignment, outcome: Outcome) -> None:
        self._waiting = [row for row in self._waiting if row not in (assignment.row, assignment.remakes)]
        self.report(assignment, outcome)

    def _trial(self, row: Row) -> Trial:
        spec = row.spec
        method, values = spec.method, spec.values
        if not row.is_unpruned:  # The file of a user's method may have moved since the row was entered.
            method, values = (cell := self._cells[row.cell]).method, cell.completed(values)
        return Trial(method, values, spec.seed, spec.budget, self._files(row), spec.corrections)

    def _announce(self, assignment: Assignment) -> None:
        for listener in self.listeners:
            listener(assignment)


def _is_another_model(new: Outcome, old: Outcome) -> bool:
    """Whether a remade model has other figures, as it may on other hardware or with a later release."""
    return new.status == "complete" and not all(
        math.isclose(new.figures[name], old.figures[name], rel_tol=1e-6)
        for name in ("val_score", "test_score", "params")
    )
