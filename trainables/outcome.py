"""What a trial has to say about itself. Plain data, so that the ledger can be read without torch."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from search_spaces.domains import Values

Status = Literal["running", "complete", "stopped", "infeasible", "not_applicable", "failed"]

LATENCIES = (
    *("latency_ms", "latency_spread_ms", "speedup"),
    *("batch_latency_ms", "batch_latency_spread_ms", "batch_speedup"),
)


@dataclass(frozen=True)
class Epoch:
    phase: str
    number: int  # Within the phase's recipe, from 1.
    last: int  # The number of the phase's last epoch.
    train_loss: float
    val_accuracy: float
    macs: int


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
        return replace(cls(**stored), history=[Epoch(**epoch) for epoch in stored["history"]])


class Verdict(Exception):
    """Ends a trial for a reason that is no bug. The message goes into its row."""

    status: ClassVar[Status]

    def outcome(self) -> Outcome:
        return Outcome(self.status, str(self))


class Infeasible(Verdict):
    status = "infeasible"


class NotApplicable(Verdict):
    status = "not_applicable"


class Diverged(Verdict):
    status = "failed"
