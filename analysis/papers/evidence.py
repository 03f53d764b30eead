"""A study's results, as values over seeds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Evidence:
    """One study's trials and diagnostics, as a paper's claims are judged on them."""

    trials: pd.DataFrame
    diagnostics: Callable[[int], dict[str, Any]]

    def rows(self, label: str, budget: float | None = None, **settings: Any) -> pd.DataFrame:
        """By seed: the complete trials with these settings, or the winners if that leaves several a seed."""
        rows = self.trials[(self.trials["method"] == label) & (self.trials["status"] == "complete")]
        if budget is not None:
            rows = rows[rows["budget"] == budget]
        for name, value in settings.items():
            rows = rows[rows[f"param.{name}"] == value] if f"param.{name}" in rows else rows[:0]
        if rows["seed"].duplicated().any():
            rows = rows[rows["selected"]]
        return rows.set_index("seed")

    def accuracy(self, label: str, budget: float | None = None, **settings: Any) -> pd.Series:
        """On test data, in percent, by seed."""
        return 100 * self.column("test_accuracy", label, budget, **settings)

    def column(self, name: str, label: str, budget: float | None = None, **settings: Any) -> pd.Series:
        """By seed. NaN where no trial has that column."""
        return self.rows(label, budget, **settings).reindex(columns=[name])[name].astype(float)

    def epochs(self, label: str) -> str:
        return f"{self.trials['epochs'][self.trials['method'] == label].astype(float).max():g}"

    def diagnostic(self, name: str, label: str, budget: float | None = None, **settings: Any) -> pd.Series:
        trials = self.rows(label, budget, **settings)["trial"]
        return trials.map(lambda trial: self.diagnostics(trial).get(name)).astype(float)

    @property
    def budgets(self) -> list[float]:
        """From the largest to the smallest."""
        return sorted(self.trials["budget"].dropna().unique().tolist(), reverse=True)

    def tried(self, label: str, setting: str) -> list[Any]:
        rows = self.trials[self.trials["method"] == label]
        return sorted(rows[f"param.{setting}"].dropna().unique()) if f"param.{setting}" in rows else []


def spread(values: pd.Series, decimals: int = 2) -> str:
    """The mean and standard deviation over seeds."""
    if not values.count():
        return "no result"
    mean = f"{values.mean():.{decimals}f}"
    return mean if values.count() == 1 else f"{mean} ± {values.std():.{decimals}f}"


def gaps(pairs: Iterable[tuple[pd.Series, pd.Series]]) -> list[float]:
    """Each pair's mean difference, paired by seed."""
    return [(first - second).mean() for first, second in pairs]
