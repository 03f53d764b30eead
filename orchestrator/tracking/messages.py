"""What the writer's process tells the driver.

The driver imports this module to read an answer, so it must not import MLflow. That would take seconds on the
tracker's thread, and can fail beside the main thread's own imports.
"""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Written:
    """A row's run in MLflow."""

    trial: int
    run_id: str


@dataclass(frozen=True)
class Fault:
    """One write has failed, and the others go on."""

    problem: str  # What it was, the cause and the remedy.


@dataclass(frozen=True)
class Remark:
    """Nothing has failed, but the user should know this."""

    text: str


@dataclass(frozen=True)
class Publication:
    """The report's files, its recommendations and the winners' pictures, for MLflow's runs."""

    files: list[Path]  # For the parent run.
    study_text: str  # The study file without secrets.
    pictures: dict[int, dict[str, str]]  # By trial, SVG text by name.
    recommendations: list[int]  # Their trials.
    recommended: int | None  # The one that a plain export writes.
