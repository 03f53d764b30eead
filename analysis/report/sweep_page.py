"""A sweep's report: for each method its findings, its figure and its table."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from search_spaces.domains import Values

from ..plots.style import Palette, Picture
from ..plots.sweeps import sweep_pictures
from ..statistics.sensitivity import SweptGrid, sensitivity_table, swept_grids
from ..study_data import StudyData
from .findings import finding, without_a_grid
from .rendering import render_study


@dataclass(frozen=True)
class SweptMethod:
    """All that a sweep says of one method."""

    label: str
    grids: list[SweptGrid]
    findings: list[str]  # A sentence for each grid, or one that says why there is none.
    held: Values  # The settings that all its trials share, as far as they have a value and an effect.
    pictures: list[Picture]

    @property
    def lines(self) -> list[dict[str, Any]]:
        return [line for grid in self.grids for line in grid.lines]


class SweepReport:
    """One sweep's page, its table and its pictures."""

    def __init__(self, study: StudyData, in_full: bool = True) -> None:
        """Prepare a report. Without `in_full` it has no figures, so an interrupted sweep ends quickly."""
        self._study, self._in_full, self._palette = study, in_full, Palette(study.labels)
        self.grids = swept_grids(study)
        self.methods = [self._method(label) for label in study.labels]

    @property
    def table(self) -> pd.DataFrame:
        return sensitivity_table(self.grids)

    @property
    def pictures(self) -> list[Picture]:
        return [picture for method in self.methods for picture in method.pictures]

    def page(self) -> str:
        return render_study("sweep.html", self._study, self._palette, self._in_full, methods=self.methods)

    def _method(self, label: str) -> SweptMethod:
        study, grids = self._study, [grid for grid in self.grids if grid.label == label]
        trials = study.trials["trial"][study.trials["method"] == label].tolist()
        held: Values = {
            name: value
            for name, value in (study.in_effect[trials[0]] if grids else {}).items()
            if value is not None
            and name not in study.facts.swept[label]
            and all(study.asked[trial].get(name) == value for trial in trials)
        }
        findings = [*map(finding, grids)] or [without_a_grid(study, label)]
        pictures = [*sweep_pictures(study, grids, self._palette)] if self._in_full else []
        return SweptMethod(label, grids, findings, held, pictures)
