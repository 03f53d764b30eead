"""A study's progress on the terminal: a live view, or a few plain lines for a file or a pipe."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from orchestrator.ledger.rows import Row, Tally, searches_by_cell, winners
from search_spaces.errors import counted
from search_spaces.sections.metrics import Metric
from search_spaces.study import CONTROL, DENSE, Study

if TYPE_CHECKING:
    from orchestrator.ledger.ledger import Ledger
    from orchestrator.search.dispatcher import Assignment, Dispatcher

_REDRAW_SECONDS = 0.2
_MOST_RUNNING_SHOWN = 6
_MANY_ROWS = 300
_MILESTONES = 4
_LONGEST_SILENCE_SECONDS = 600


@contextmanager
def show_progress(console: Console, ledger: Ledger, dispatcher: Dispatcher, verbose: bool) -> Iterator[None]:
    """Show progress in the block. A failure gets a line, and with `verbose` so does all work that ends."""
    view = _View(console, ledger, dispatcher)
    dispatcher.listeners.append(view.print_line if verbose else view.print_failure)
    if not console.is_interactive:
        if not verbose:
            dispatcher.listeners.append(view.print_milestone)
        yield
        return
    with view.live:
        dispatcher.listeners.append(view.redraw)
        view.redraw()
        yield


class _View:
    def __init__(self, console: Console, ledger: Ledger, dispatcher: Dispatcher) -> None:
        self._console, self._rows, self._dispatcher = console, ledger.rows, dispatcher
        self._metric, self._tally = ledger.facts.metric, Tally(ledger.rows)
        self.live = Live(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
        self._bar = Progress(
            SpinnerColumn(), BarColumn(), MofNCompleteColumn(), "trials", TimeElapsedColumn()
        )
        self._bar_id = self._bar.add_task("")
        self._drawn_at = 0.0
        self._started_at = self._milestone_at = time.monotonic()
        self._milestone = -1  # The first trial to end passes this, and gets a line.
        self._best = {cell: winners(rows) for cell, rows in searches_by_cell(self._rows).items()}

    def redraw(self, assignment: Assignment | None = None) -> None:
        mid_trial = assignment and assignment.outcome.status == "running" and assignment.outcome.history
        if (
            mid_trial or len(self._rows) > _MANY_ROWS
        ) and time.monotonic() - self._drawn_at < _REDRAW_SECONDS:
            return
        self._drawn_at = time.monotonic()
        done, total = self._counts()
        self._bar.update(self._bar_id, completed=done, total=total)
        running = [_activity(each, self._metric) for each in self._dispatcher.running[:_MOST_RUNNING_SHOWN]]
        table = standings(self._dispatcher.study, self._rows, self._metric)
        self.live.update(Group(table, self._bar, *running))

    def print_line(self, assignment: Assignment) -> None:
        if assignment.outcome.status == "running":
            return
        row = assignment.row
        self._print_ending(assignment, self._best_so_far(row) if row and row.spec.phase == "search" else "")

    def print_failure(self, assignment: Assignment) -> None:
        if assignment.outcome.status == "failed":
            self._print_ending(assignment)

    def print_milestone(self, assignment: Assignment) -> None:
        """Print a line at the first trial, at each quarter of the study, and after a long silence."""
        if not (assignment.row and assignment.row.finished):
            return
        (done, total), now = self._counts(), time.monotonic()
        milestone = _MILESTONES * done // total
        if milestone > self._milestone or now - self._milestone_at > _LONGEST_SILENCE_SECONDS:
            self._milestone, self._milestone_at = max(milestone, self._milestone), now
            self._console.print(
                f"{done} of {total} trials after {timedelta(seconds=round(now - self._started_at))}"
            )

    def _print_ending(self, assignment: Assignment, remark: str = "") -> None:
        line = "[{}/{}] {}{}".format(*self._counts(), _ending(assignment), remark)
        style = "red" if assignment.outcome.status == "failed" else ""
        self._console.print(Text(line, style=style), soft_wrap=True)

    def _best_so_far(self, row: Row) -> str:
        self._best[row.cell] = best = winners([*self._best.get(row.cell, []), row])
        return f" (best so far {_score(best[-1])})" if best else ""

    def _counts(self) -> tuple[int, int]:
        total = len(self._rows) + self._dispatcher.agenda.rows_to_come()
        return self._tally.counts().finished, total


def _ending(assignment: Assignment) -> str:
    outcome, row = assignment.outcome, assignment.row
    if outcome.status != "complete":
        return f"{assignment}: {outcome.status.replace('_', ' ')}: {outcome.message}"
    took = f"{outcome.figures['seconds']:.1f} s"
    return f"{assignment}: {_score(row)} in {took}" if row else f"{assignment}: done in {took}"


def _activity(assignment: Assignment, metric: Metric) -> Text:
    line = f"  {assignment}"
    if history := assignment.outcome.history:
        epoch = history[-1]
        line += f": epoch {epoch.number}/{epoch.last}, {metric.show(epoch.val_score)}"
        line += f", {epoch.segment}" if assignment.row else ""
    return Text(line, style="dim", no_wrap=True, overflow="ellipsis")


def standings(study: Study, rows: Sequence[Row], metric: Metric) -> Table:
    """A table of each method's finished trials, and its best results so far."""
    table = Table(title=f"Best validation {metric.title} so far", title_justify="left", box=box.SIMPLE_HEAD)
    table.add_column("method", overflow="fold")
    table.add_column("done", justify="right")
    budgets: list[float | None] = [*study.budgets]
    budgets += [None] * bool(budgets and any(None in study.budgets_of(label) for label in study.methods))
    for heading in [f"{study.size} ≤ {each:g}" if each else "any size" for each in budgets] or [
        "best",
        "front",
    ]:
        table.add_column(heading, justify="right")

    cells, done = searches_by_cell(rows), Counter(row.spec.label for row in rows if row.finished)
    for label in study.methods:
        if study.budgets:
            entries = [_best(cells[label, budget]) for budget in budgets]
        else:
            entries = [_best(cells[label, None]), str(len(winners(cells[label, None])) or "")]
        table.add_row(Text(label), str(done[label]), *entries)
    for label in (DENSE, CONTROL)[: 1 + study.has_control]:
        complete = [row for row in rows if row.spec.label == label and row.complete]
        table.add_row(label, str(done[label]), _score(complete[0]) if complete else "", style="dim")
    return table


def _score(row: Row) -> str:
    size = f" at size {row.size:.3f}" if row.spec.budget is None and not row.is_unpruned else ""
    return row.metric.show(row.val_score) + size


def status_counts(rows: Sequence[Row]) -> str:
    """How the finished rows have ended, as in "5 trials: 4 complete, 1 failed"."""
    counts = Counter(row.outcome.status for row in rows if row.finished)
    parts = [f"{count} {status.replace('_', ' ')}" for status, count in counts.most_common()]
    return f"{counted(counts.total(), 'trial')}: {', '.join(parts)}" if parts else "no trial has finished"


def _best(searched: list[Row]) -> str:
    if best := winners(searched):
        return _score(best[-1])
    ended = [row.outcome.status for row in searched if row.finished]
    return ended[-1].replace("_", " ") if ended else ""
