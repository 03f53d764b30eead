"""What the writer's process tells the driver.

The driver imports this module to read an answer, so it must not import MLflow. That would take seconds on the
tracker's thread, and can fail beside the main thread's own imports.
"""

from dataclasses import dataclass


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
