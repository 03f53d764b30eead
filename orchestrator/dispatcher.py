"""Turns rows into work for the workers, and their reports into ledger entries.

A trial that waited for a stage would hold a worker that the stage may need. So a stage is work of its own,
and a trial goes out only once its stages exist.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from orchestrator.agenda import Agenda
from orchestrator.folder import StudyFolder
from orchestrator.ledger import Ledger
from orchestrator.plan import Plan
from orchestrator.rows import Row
from trainables.outcome import Outcome, Verdict
from trainables.stages import Stage, is_cached
from trainables.trial import Trial, Work

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Assignment:
    work: Work
    row: Row | None = None  # None for a stage.
    outcome: Outcome = field(default_factory=Outcome)

    def __str__(self) -> str:
        return str(self.row or self.work)


class Dispatcher:
    def __init__(self, plan: Plan, ledger: Ledger, folder: StudyFolder) -> None:
        self.agenda = Agenda(plan.study, plan.cells, ledger)
        self.running: list[Assignment] = []
        self.listeners: list[Callable[[Assignment], None]] = []
        self._task, self._ledger, self._folder = plan.task, ledger, folder
        self._waiting = [row for row in ledger.rows if not row.finished]
        self._built: set[Stage] = set()
        self._broken: dict[Stage, str] = {}

    @property
    def has_work(self) -> bool:
        return bool(self._waiting) or self.agenda.rows_to_come() > 0

    def assign(self) -> Assignment | None:
        """Work that can start now, if there is any."""
        for row in self._candidates():
            if assignment := self._first_step(row):
                self.running.append(assignment)
                self._announce(assignment)
                return assignment
        return None

    def report(self, assignment: Assignment, outcome: Outcome) -> None:
        assignment.outcome = outcome
        if outcome.status == "running":
            if assignment.row:
                assignment.row.outcome = outcome
        else:
            logger.info("%s: %s. %s", assignment, outcome.status, outcome.message)
            if assignment in self.running:
                self.running.remove(assignment)
            if assignment.row:
                self._ledger.finish(assignment.row, outcome)
            elif isinstance(stage := assignment.work, Stage) and outcome.status != "complete":
                self._broken[stage] = f"{stage} failed: {outcome.message}"
        self._announce(assignment)

    def _candidates(self) -> Iterator[Row]:
        yield from list(self._waiting)
        while row := self.agenda.open_row(blocked={row.cell for row in self._waiting}):
            if row.finished:
                self._announce(Assignment(self._trial(row), row, row.outcome))
            else:
                self._waiting.append(row)
                yield row

    def _first_step(self, row: Row) -> Assignment | None:
        """The trial itself, or a stage that it lacks. None while it must wait, or if it cannot run."""
        own = Assignment(self._trial(row), row)
        try:
            lacking = [
                stage for needed in self._trial(row).stages(self._task) for stage in self._lacking(needed)
            ]
        except Verdict as verdict:
            self._end_unrun(own, verdict.outcome())
            return None
        if not lacking:
            self._waiting.remove(row)
            return own
        for stage in lacking:
            if stage in self._broken:
                self._end_unrun(own, Outcome("failed", self._broken[stage]))
                return None
        building = [assignment.work for assignment in self.running]
        return next((Assignment(stage) for stage in lacking if stage not in building), None)

    def _lacking(self, stage: Stage) -> list[Stage]:
        """The missing stages on the way to `stage` that need nothing else first."""
        if stage in self._built or is_cached(stage, self._task):
            self._built.add(stage)
            return []
        return [deeper for needed in stage.needs() for deeper in self._lacking(needed)] or [stage]

    def _end_unrun(self, assignment: Assignment, outcome: Outcome) -> None:
        self._waiting = [row for row in self._waiting if row is not assignment.row]
        self.report(assignment, outcome)

    def _trial(self, row: Row) -> Trial:
        order, path = row.order, self._folder.model_file(row.trial).resolve()
        return Trial(order.method, order.values, order.seed, order.budget, path)

    def _announce(self, assignment: Assignment) -> None:
        for listener in self.listeners:
            listener(assignment)
