"""A study's trials, and which of them won."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from search_spaces.domains import Values
from trainables.outcome import Outcome

CellKey = tuple[str, float | None]  # A label and a budget.


@dataclass(frozen=True)
class TrialSpec:
    """What a trial is asked to do."""

    label: str
    method: str
    kind: str
    budget: float | None
    seed: int
    phase: Literal["dense", "search", "confirm"]
    values: Values = field(default_factory=dict)
    confirms: int | None = None  # The search trial that it repeats on another seed.


@dataclass(eq=False)
class Row:
    trial: int
    spec: TrialSpec
    outcome: Outcome = field(default_factory=Outcome)
    later_values: dict[str, Any] = field(
        default_factory=dict
    )  # Learnt after the trial ended, such as latency.

    @property
    def cell(self) -> CellKey:
        return self.spec.label, self.spec.budget

    @property
    def finished(self) -> bool:
        return self.outcome.status != "running"

    @property
    def complete(self) -> bool:
        return self.outcome.status == "complete"

    @property
    def settings(self) -> Values:
        return self.spec.values | self.outcome.solved

    def __str__(self) -> str:
        budget = "" if self.spec.budget is None else f" @ {self.spec.budget:g}"
        return f"#{self.trial} {self.spec.label}{budget}, seed {self.spec.seed}"


@dataclass(frozen=True)
class Written:
    """A row's run in MLflow."""

    trial: int
    run_id: str


def winners(searched: Sequence[Row]) -> list[Row]:
    """One cell's best trial, or without a budget its Pareto front. Only validation data has a say."""

    def accuracy(row: Row) -> float:
        return row.outcome.figures["val_accuracy"]

    def size(row: Row) -> float:
        return row.outcome.figures["size"]

    complete = [row for row in searched if row.complete]
    if complete and complete[0].spec.budget is not None:
        return [min(complete, key=lambda row: (-accuracy(row), size(row), row.trial))]
    front: list[Row] = []
    for row in sorted(complete, key=lambda row: (size(row), -accuracy(row), row.trial)):
        if not front or accuracy(row) > accuracy(front[-1]):
            front.append(row)
    return front


def searches_by_cell(rows: Iterable[Row]) -> dict[CellKey, list[Row]]:
    cells = defaultdict(list)
    for row in rows:
        if row.spec.phase == "search":
            cells[row.cell].append(row)
    return cells


def selected_trials(rows: Sequence[Row]) -> set[int]:
    """The winners and their confirmations. Derived, since more trials can change it."""
    won = {row.trial for cell in searches_by_cell(rows).values() for row in winners(cell)}
    return won | {row.trial for row in rows if row.spec.confirms in won and row.complete}


def only_failed(rows: Sequence[Row]) -> list[str]:
    """The labels that have failed trials and no complete one."""
    failed = dict.fromkeys(row.spec.label for row in rows if row.outcome.status == "failed")
    completed = {row.spec.label for row in rows if row.complete}
    return [label for label in failed if label not in completed]
