"""The `latency:` section, the table of times that a latency budget is solved against, and its check."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, ValidationInfo

from search_spaces.sections.base import Count, Section

TOLERANCE = 0.1  # How far a measured share may lie from its budget, as a share of that budget.
MOST_CORRECTIONS = 2
# The columns with a model's measured time over the dense model's, and how far off that may be.
SHARE, SHARE_ERROR = "latency_share", "latency_share_error"

_QUIET_ERROR = 0.03

BudgetCheck = Literal["met", "missed", "too noisy to tell"]


class Latency(Section):
    """The `latency:` section: how the model will be run."""

    main_key = "runtime"

    runtime: Literal["onnxruntime", "torch"] = "onnxruntime"
    batch_size: Annotated[Count, Field(le=4096)] = 1

    def __str__(self) -> str:
        return f"{self.runtime}, {'one input' if self.batch_size == 1 else f'batches of {self.batch_size}'}"


def _needed_for_a_budget(written: Any, info: ValidationInfo) -> Any:
    return {} if written is None and info.data.get("size") == "latency" else written


LatencyKey = Annotated[Latency | None, BeforeValidator(_needed_for_a_budget), Field(validate_default=True)]


class FactorTimes(BaseModel, frozen=True):
    """The time of a layer's two factors in one form, at rising ranks."""

    macs: list[int]
    nanoseconds: list[float]


class LayerTimes(BaseModel, frozen=True):
    """One layer's time over a grid of widths. A side that cannot be cut repeats its one width."""

    inputs: list[int]
    outputs: list[int]
    nanoseconds: list[list[float]]  # Indexed by inputs, then outputs. No time falls as a width grows.
    factors: dict[int, FactorTimes] = {}  # By form.


class LatencyTable(BaseModel, frozen=True):
    """What each layer costs on one machine and runtime, and what whole models then take."""

    layers: dict[str, LayerTimes]
    step: int  # The hardware likes widths that are multiples of this step.
    nanoseconds_a_mac: float  # The linear layers' rate, which prices the layers that a method adds.
    # Whole models that were timed, from the narrowest to the dense one: the sum of their layers' times in
    # the table, and their measured share. This accounts for activations, norms and the runtime's own work.
    sums: list[float]
    shares: list[float]
    error: float  # The largest relative error of those shares.
    dense_milliseconds: float

    @property
    def is_noisy(self) -> bool:
        return self.error > TOLERANCE

    @property
    def summary(self) -> str:
        widths = f" Widths will be multiples of {self.step}, where a layer is wide enough." * (self.step > 1)
        return (
            f"The dense model takes {self.dense_milliseconds:.3g} ms, and {self.shares[0]:.0%} of that "
            f"cannot be cut.{widths}"
        )

    def cautions(self, budgets: Iterable[float]) -> list[str]:
        noise = (
            f"The machine was noisy while the layers were timed: the table may be off by {self.error:.0%}. "
            "Stop other programs, and start a new study."
        )
        return [noise] * self.is_noisy + [why for budget in budgets for why in self.why_out_of_reach(budget)]

    def why_out_of_reach(self, budget: float) -> list[str]:
        below = (
            f"A budget of {budget:g} is below the cost of what cannot be cut: with every layer at its "
            f"narrowest, the model still took {self.shares[0]:.0%} of its time. Raise the budget, or "
            "latency.batch_size."
        )
        return [below] if budget < self.shares[0] else []


def check_budget(budget: float, planned: float, measured: float, error: float) -> BudgetCheck:
    """Whether a measured share meets its budget. If the table `planned` far less, it is held to that."""
    aim = budget if planned >= (1 - TOLERANCE) * budget else planned
    off, doubt = max(measured / budget - 1, 1 - measured / aim), error / budget
    if doubt > _QUIET_ERROR and abs(off - TOLERANCE) < doubt:
        return "too noisy to tell"
    return "met" if off <= TOLERANCE else "missed"
