"""What a finished study hands to MLflow."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Publication:
    """The report's files and the winners' pictures, for MLflow's runs."""

    files: list[Path]  # For the parent run.
    pictures: dict[int, dict[str, str]]  # By trial, SVG text by name.
