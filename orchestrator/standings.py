"""How far a study has come, and its best results so far, for the terminal."""

from collections import Counter
from collections.abc import Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from orchestrator.ledger.ranking import winners
from orchestrator.ledger.rows import Row, searches_by_cell
from search_spaces.errors import counted
from search_spaces.sections.metrics import Metric
from search_spaces.study import CONTROL, DENSE, Study


def standings(study: Study, rows: Sequence[Row], metric: Metric) -> Table:
    table = Table(title=f"Best validation {metric.title} so far", title_justify="left", box=box.SIMPLE_HEAD)
    table.add_column("method", overflow="fold")
    table.add_column("done", justify="right")
    for heading in [f"{study.size} ≤ {budget:g}" for budget in study.budgets] or ["best", "front"]:
        table.add_column(heading, justify="right")

    cells, done = searches_by_cell(rows), Counter(row.spec.label for row in rows if row.finished)
    for label in study.methods:
        if study.budgets:
            entries = [_best(cells[label, budget]) for budget in study.budgets]
        else:
            entries = [_best(cells[label, None]), str(len(winners(cells[label, None])) or "")]
        table.add_row(Text(label), str(done[label]), *entries)
    for label in (DENSE, CONTROL)[: 1 + study.has_control]:
        complete = [row for row in rows if row.spec.label == label and row.complete]
        table.add_row(label, str(done[label]), result(complete[0]) if complete else "", style="dim")
    return table


def result(row: Row) -> str:
    size = f" at size {row.size:.3f}" if row.spec.budget is None and not row.is_unpruned else ""
    return row.metric.show(row.val_score) + size


def tally(rows: Sequence[Row]) -> str:
    counts = Counter(row.outcome.status for row in rows if row.finished)
    parts = [f"{count} {status.replace('_', ' ')}" for status, count in counts.most_common()]
    return f"{counted(counts.total(), 'trial')}: {', '.join(parts)}" if parts else "no trial has finished"


def _best(searched: list[Row]) -> str:
    if best := winners(searched):
        return result(best[-1])
    ended = [row.outcome.status for row in searched if row.finished]
    return ended[-1].replace("_", " ") if ended else ""
