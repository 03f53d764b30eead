"""A study's trials as the ledger holds them: how they stand, and which have won on validation data."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from search_spaces.domains import Values
from search_spaces.sections.metrics import ACCURACY, Metric
from trainables.outcome import Outcome

CellKey = tuple[str, float | None]  # A label and a budget.
Corrections = list[list[float]]  # For each earlier cut, its share of the time by the table and as measured.


@dataclass(frozen=True)
class TrialSpec:
    """What a trial is asked to do."""

    label: str
    method: str
    kind: str
    budget: float | None
    seed: int
    phase: Literal["dense", "search", "confirm", "control"]
    values: Values = field(default_factory=dict)
    confirms: int | None = None  # The search trial that it repeats on another seed.
    corrections: Corrections = field(default_factory=list)

    def as_stored(self) -> dict[str, Any]:
        """The spec as plain data. It names files in `storage`, so empty corrections must be left out."""
        return {name: value for name, value in asdict(self).items() if name != "corrections" or value}


@dataclass(eq=False)
class Row:
    """One trial: what it was asked to do, and how it stands."""

    trial: int
    spec: TrialSpec
    outcome: Outcome = field(default_factory=Outcome)
    later_values: dict[str, Any] = field(default_factory=dict)  # Values learnt after its end, like latency.
    metric: Metric = ACCURACY
    attempt: int = 0  # How often it was opened again, as after it had failed.

    @property
    def cell(self) -> CellKey:
        return self.spec.label, self.spec.budget

    @property
    def is_unpruned(self) -> bool:
        """True for the dense model and for the control."""
        return self.spec.phase in ("dense", "control")

    @property
    def finished(self) -> bool:
        return self.outcome.status != "running"

    @property
    def complete(self) -> bool:
        return self.outcome.status == "complete"

    @property
    def val_score(self) -> float:
        return self.outcome.figures["val_score"]

    @property
    def merit(self) -> float:
        """The validation score, with the sign that makes more better."""
        return self.metric.merit(self.val_score)

    @property
    def size(self) -> float:
        return self.outcome.figures["size"]

    @property
    def settings(self) -> Values:
        return self.spec.values | self.outcome.solved

    def __str__(self) -> str:
        budget = "" if self.spec.budget is None else f" @ {self.spec.budget:g}"
        return f"#{self.trial} {self.spec.label}{budget}, seed {self.spec.seed}"


def searches_by_cell(rows: Iterable[Row]) -> dict[CellKey, list[Row]]:
    cells = defaultdict(list)
    for row in rows:
        if row.spec.phase == "search":
            cells[row.cell].append(row)
    return cells


def only_failed(labels: Iterable[str], statuses: Iterable[str]) -> list[str]:
    """The labels that have failed trials and no complete one."""
    pairs = dict.fromkeys(zip(labels, statuses, strict=True))
    return [label for label, status in pairs if status == "failed" and (label, "complete") not in pairs]


@dataclass
class Counts:
    """The rows that are unfinished, and how the others have ended."""

    unfinished: list[Row] = field(default_factory=list)
    statuses: Counter[str] = field(default_factory=Counter)  # The finished rows, by status.
    most_corrections: int = 0  # The most corrections that any complete row has.

    @property
    def finished(self) -> int:
        return self.statuses.total()


class Tally:
    """Counts a list of rows that only grows, and in which a finished row stays as it is.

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


def best(rows: Iterable[Row]) -> Row:
    """The row with the best validation score. Of equal ones it is the smaller, and then the earlier."""
    return min(rows, key=lambda row: (-row.merit, row.size, row.trial))


def front(rows: Iterable[Row]) -> list[Row]:
    """The rows that are better than every smaller one, from the smallest to the best."""
    found: list[Row] = []
    for row in sorted(rows, key=lambda row: (row.size, -row.merit, row.trial)):
        if not found or row.merit > found[-1].merit:
            found.append(row)
    return found


def winners(searched: Sequence[Row]) -> list[Row]:
    """One cell's best trial, or without a budget its Pareto front."""
    complete = [row for row in searched if row.complete]
    # A cut by a latency table that has since been corrected missed its budget, so it is no rival.
    latest = max((len(row.spec.corrections) for row in complete), default=0)
    complete = [row for row in complete if len(row.spec.corrections) == latest]
    return [best(complete)] if complete and complete[0].spec.budget is not None else front(complete)


def selected_trials(rows: Sequence[Row]) -> set[int]:
    """The numbers of the winners and their confirmations. More trials can change them at any time."""
    won = {row.trial for cell in searches_by_cell(rows).values() for row in winners(cell)}
    return won | {row.trial for row in rows if row.spec.confirms in won and row.complete}
