"""Counts of a running study's rows."""

from collections import Counter
from dataclasses import dataclass, field

from orchestrator.ledger.rows import Row


@dataclass
class Counts:
    """How some rows stand."""

    unfinished: list[Row] = field(default_factory=list)
    statuses: Counter[str] = field(default_factory=Counter)  # Of the finished rows.
    most_corrections: int = 0  # Of a complete row.

    @property
    def finished(self) -> int:
        return self.statuses.total()


class Tally:
    """Follows a list of rows that only grows, and in which a finished row stays as it is.

    Each row is counted once: counting all for every trial makes a study's time grow with its square.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.rows, self._counts = rows, Counts()

    def counts(self) -> Counts:
        counts = self._counts
        uncounted = counts.unfinished + self.rows[counts.finished + len(counts.unfinished) :]
        counts.unfinished = []
        for row in uncounted:
            if row.finished:
                counts.statuses[row.outcome.status] += 1
            else:
                counts.unfinished.append(row)
            if row.complete:
                counts.most_corrections = max(counts.most_corrections, len(row.spec.corrections))
        return counts
