"""What the driver and the writer's process tell each other.

The driver imports this module to read an answer, so it must not import MLflow. That would take seconds on the
tracker's thread, and can fail beside the main thread's own imports.
"""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Written:
    """The answer that a row has its run in MLflow."""

    trial: int
    run_id: str


@dataclass(frozen=True)
class Fault:
    """The answer that one write has failed, while the others go on."""

    problem: str  # What was being written, the cause and the remedy.


@dataclass(frozen=True)
class Remark:
    """An answer for the user to read, though nothing has failed."""

    text: str


@dataclass(frozen=True)
class SweptPoint:
    """What a sweep has found about one point, over all its seeds."""

    means: dict[str, float]  # By column of the results table.
    is_best: bool
    is_as_good: bool


@dataclass(frozen=True)
class SweptGrid:
    """One grid of a sweep, and what it has found."""

    label: str
    title: str  # No other grid of the study has it.
    finding: str
    settings: dict[str, bool]  # For each that varies, whether its scale is logarithmic.
    points: dict[int, SweptPoint]  # By each point's first trial.


@dataclass(frozen=True)
class Publication:
    """The report's files, its recommendations and the winners' pictures, for MLflow's runs."""

    files: list[Path]  # The parent run's artifacts.
    study_text: str  # The study file without secrets.
    pictures: dict[int, dict[str, str]]  # By trial, SVG text by name.
    recommendations: list[int]  # The recommended trials.
    recommended: int | None  # The trial that a plain export writes.
    swept: list[SweptGrid] = field(default_factory=list)
