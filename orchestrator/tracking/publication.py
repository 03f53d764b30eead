"""What a finished study hands to MLflow."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Publication:
    """The report's files, its recommendations and the winners' pictures, for MLflow's runs."""

    files: list[Path]  # For the parent run.
    study_text: str  # The study file without secrets.
    pictures: dict[int, dict[str, str]]  # By trial, SVG text by name.
    recommendations: list[int]  # Their trials.
    recommended: int | None  # The one that a plain export writes.
