"""What a trial has to say about itself. Plain data, so that the ledger can be read without torch."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from search_spaces.domains import Values

Status = Literal["running", "complete", "stopped", "infeasible", "not_applicable", "failed"]

LATENCIES = (
    *("latency_ms", "latency_spread_ms", "speedup"),
    *("batch_latency_ms", "batch_latency_spread_ms", "batch_speedup"),
)

_FORMAT_1_NAMES = {"phase": "segment"}


@dataclass(frozen=True)
class Epoch:
    segment: str
    number: int  # Within the segment's recipe, from 1.
    last: int  # The number of the segment's last epoch.
    train_loss: float
    val_accuracy: float
    macs: int

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Epoch":
        return cls(**{_FORMAT_1_NAMES.get(key, key): value for key, value in stored.items()})


@dataclass
class Outcome:
    status: Status = "running"
    message: str = ""
    solved: Values = field(default_factory=dict)
    history: list[Epoch] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    node: str = ""
    device: str = ""
    widths: dict[str, float] = field(default_factory=dict)  # By layer: its units left, or its weights' share.

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Outcome":
        return replace(cls(**stored), history=[Epoch.from_dict(epoch) for epoch in stored["history"]])


class NoResult(Exception):
    """Ends a trial for a reason that is no bug. The message goes into its row."""

    status: ClassVar[Status]

    def outcome(self) -> Outcome:
        return Outcome(self.status, str(self))


class Infeasible(NoResult):
    status = "infeasible"


class NotApplicable(NoResult):
    status = "not_applicable"


class Diverged(NoResult):
    status = "failed"
