"""What a paper's judge reads, `Evidence`, and what it writes, `Findings`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Evidence:
    """One study's trials and diagnostics, as a paper's claims are judged on them."""

    trials: pd.DataFrame
    diagnostics: Callable[[int], dict[str, Any]]

    def rows(self, label: str, budget: float | None = None, **settings: Any) -> pd.DataFrame:
        """The complete trials with these settings, by seed. If a seed has several, only the winners."""
        rows = self.trials[(self.trials["method"] == label) & (self.trials["status"] == "complete")]
        if budget is not None:
            rows = rows[rows["budget"] == budget]
        for name, value in settings.items():
            rows = rows[rows[f"param.{name}"] == value] if f"param.{name}" in rows else rows[:0]
        if rows["seed"].duplicated().any():
            rows = rows[rows["selected"]]
        return rows.set_index("seed")

    def accuracy(
        self, label: str, budget: float | None = None, of: str = "test", **settings: Any
    ) -> pd.Series:
        """The accuracy in percent, by seed. `of` is "test", "val", or "pruned" for before fine-tuning."""
        return 100 * self.column(f"{of}_accuracy", label, budget, **settings)

    def column(self, name: str, label: str, budget: float | None = None, **settings: Any) -> pd.Series:
        """One column of `rows`, by seed. It is NaN if no trial has that column."""
        return self.rows(label, budget, **settings).reindex(columns=[name])[name].astype(float)

    def epochs(self, label: str) -> str:
        return f"{self.trials['epochs'][self.trials['method'] == label].astype(float).max():g}"

    def diagnostic(self, name: str, label: str, budget: float | None = None, **settings: Any) -> pd.Series:
        trials = self.rows(label, budget, **settings)["trial"]
        return trials.map(lambda trial: self.diagnostics(trial).get(name)).astype(float)

    @property
    def budgets(self) -> list[float]:
        """The study's budgets, from the largest to the smallest."""
        return sorted(self.trials["budget"].dropna().unique().tolist(), reverse=True)

    def tried(self, label: str, setting: str) -> list[Any]:
        rows = self.trials[self.trials["method"] == label]
        return sorted(rows[f"param.{setting}"].dropna().unique()) if f"param.{setting}" in rows else []


def spread(values: pd.Series, decimals: int = 2) -> str:
    """The mean and standard deviation over seeds, as text."""
    if not values.count():
        return "no result"
    mean = f"{values.mean():.{decimals}f}"
    return mean if values.count() == 1 else f"{mean} ± {values.std():.{decimals}f}"


def gaps(pairs: Iterable[tuple[pd.Series, pd.Series]]) -> list[float]:
    """Each pair's mean difference, paired by seed."""
    return [(first - second).mean() for first, second in pairs]


@dataclass(frozen=True)
class Table:
    """Figures of ours beside the paper's, already as text."""

    title: str
    headings: list[str]
    rows: list[list[str]]

    def as_markdown(self) -> str:
        lines = [self.headings, ["---"] * len(self.headings), *self.rows]
        return f"**{self.title}**\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


@dataclass(frozen=True)
class Claim:
    """One statement of the paper, and what we measured of it."""

    text: str
    measured: str
    held: bool | None  # None when a result that it needs is missing.


@dataclass
class Findings:
    """The tables, claims and pictures of one paper, in the order in which they print."""

    tables: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
    pictures: dict[str, str] = field(default_factory=dict)  # SVG text by name.

    def table(self, title: str, headings: list[str], rows: Iterable[list[str]]) -> None:
        self.tables.append(Table(title, headings, list(rows)))

    def claim(
        self, text: str, values: Iterable[float], holds: Callable[[float], bool], form: str = "+.2f"
    ) -> None:
        """Records a claim about some figures. It held only if it holds for every one."""
        self.joint_claim(text, [(value, holds(value)) for value in values], form)

    def joint_claim(self, text: str, parts: list[tuple[float, bool]], form: str = "+.2f") -> None:
        """Records a claim whose figures each have a condition of their own: (figure, whether it holds)."""
        if not parts or any(math.isnan(value) for value, _ in parts):
            self.claims.append(Claim(text, "no result", None))
        else:
            measured = ", ".join(f"{value:{form}}" for value, _ in parts)
            self.claims.append(Claim(text, measured, all(holds for _, holds in parts)))

    @property
    def all_tables(self) -> list[Table]:
        words = {True: "held", False: "did not hold", None: "not judged"}
        verdicts = [[claim.text, claim.measured, words[claim.held]] for claim in self.claims]
        return [*self.tables, Table("Claims", ["claim", "measured", "verdict"], verdicts)]

    def as_markdown(self) -> str:
        pictures = [f"![{name}]({name}.svg)" for name in self.pictures]
        return "\n\n".join([*(table.as_markdown() for table in self.all_tables), *pictures]) + "\n"
