"""What a trial has to say about itself. Plain data, so that the ledger can be read without torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from search_spaces.domains import Values

Status = Literal["running", "complete", "stopped", "infeasible", "not_applicable", "failed"]

FINETUNING = "fine-tuning"  # The name of a trial's last segment.


@dataclass(frozen=True)
class Epoch:
    """What one epoch of training gave and cost."""

    segment: str
    number: int  # Epochs count from 1 within the segment's recipe.
    last: int  # The number of the segment's last epoch.
    train_loss: float
    val_score: float
    macs: int


@dataclass(frozen=True)
class Spent:
    """The training that a model has behind it."""

    epochs: int = 0
    macs: int = 0

    @classmethod
    def on(cls, history: Sequence[Epoch]) -> "Spent":
        return cls(len(history), sum(epoch.macs for epoch in history))

    def __add__(self, other: "Spent") -> "Spent":
        return Spent(self.epochs + other.epochs, self.macs + other.macs)

    @property
    def figures(self) -> dict[str, float]:
        return {"train_macs": self.macs, "epochs": self.epochs}


@dataclass
class Outcome:
    """How a trial or a stage stands. A worker sends one after each epoch, and the ledger keeps the last."""

    status: Status = "running"
    message: str = ""
    solved: Values = field(default_factory=dict)
    history: list[Epoch] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    node: str = ""
    device: str = ""
    widths: dict[str, float] = field(default_factory=dict)  # Each layer's units, or share of weights, left.
    constant: dict[str, float] = field(default_factory=dict)  # In a dense row, a constant's score by split.
    out_of_memory: bool = False  # Whether it failed for lack of memory, so that another try may succeed.

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Outcome":
        return replace(cls(**stored), history=[Epoch(**epoch) for epoch in stored["history"]])


class NoResult(Exception):
    """This ends a trial for a reason that is no bug. The message goes into the trial's row."""

    status: ClassVar[Status]

    def outcome(self) -> Outcome:
        return Outcome(self.status, str(self))


class Infeasible(NoResult):
    """These settings cannot reach the budget."""

    status = "infeasible"


class NotApplicable(NoResult):
    """The network or the task rules the method out."""

    status = "not_applicable"


class Diverged(NoResult):
    """The numbers have left their range, as with too high a learning rate."""

    status = "failed"
