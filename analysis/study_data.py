"""All that is known of one study, and the tables that follow from it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from . import wording
from .contests import COLUMNS, Line, contests
from .leaderboard import leaderboard, winning_runs


@dataclass(frozen=True)
class StudyData:
    name: str
    trials: pd.DataFrame
    labels: Sequence[str]
    baselines: Collection[str] = ()
    measure: str = "params"
    study_text: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)  # The ledger's.
    widths: Mapping[int, Mapping[str, float]] = field(default_factory=dict)  # By trial and layer.
    diagnostics: Callable[[int], dict[str, Any]] = lambda _: {}

    @cached_property
    def runs(self) -> pd.DataFrame:
        return winning_runs(self.trials)

    @cached_property
    def searches(self) -> pd.DataFrame:
        return self.trials[self.trials["phase"] == "search"]

    @cached_property
    def complete_searches(self) -> dict[str, pd.DataFrame]:
        complete = self.searches[self.searches["status"] == "complete"]
        return {label: own for label in self.labels if len(own := complete[complete["method"] == label])}

    @property
    def has_budgets(self) -> bool:
        return bool(self.trials["budget"].notna().any())

    @cached_property
    def contests(self) -> pd.DataFrame:
        return contests(self._board, self.runs, self.baselines, self._resolution)

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        """Points of fronts differ in size, so they are compared only in `contests`."""
        judged = self.contests[["trial", *COLUMNS]].iloc[: None if self.has_budgets else 0]
        return self._board.merge(judged, "left", "trial")

    @cached_property
    def dense(self) -> Line | None:
        return next(iter(self._board[self._board["kind"] == "dense"].to_dict("records")), None)

    @cached_property
    def recommendations(self) -> pd.DataFrame:
        """For each budget and kind, the line that did best on validation data, and how sure that is."""
        contests = self.contests.groupby(["budget", "kind"], sort=False)
        said = [wording.sureness(each.sort_values("val_rank").to_dict("records")) for _, each in contests]
        return self.contests[self.contests["val_rank"] == 1].assign(sureness=said).reset_index(drop=True)

    def searched(self, label: str) -> Mapping[str, bool]:
        """The settings that were searched, and whether on a logarithmic scale."""
        return self.facts.get("searched", {}).get(label, {})

    def settings(self, line: Line) -> str:
        """Those that were searched, since the others are in the study file."""
        values = {
            name: self._by_trial[line["trial"]].get(f"param.{name}") for name in self.searched(line["method"])
        }
        return ", ".join(
            f"{name} {wording.setting(value)}" for name, value in values.items() if pd.notna(value)
        )

    @cached_property
    def _by_trial(self) -> dict[int, Line]:
        return self.runs.set_index("trial").to_dict("index")

    @cached_property
    def _board(self) -> pd.DataFrame:
        return leaderboard(self.runs, self._resolution)

    @property
    def _resolution(self) -> float:
        return 1 / self.facts.get("test_samples", float("inf"))
