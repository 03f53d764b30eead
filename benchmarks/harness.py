"""Timing several sides in turns, and setting two of them against a target."""

import math
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from analysis.wording import digits

_VERDICTS = {True: "met", False: "missed", None: ""}


@dataclass(frozen=True)
class Effort:
    repeats: int
    patience: float  # Seconds. A side that has taken this long is not run again.
    pairs: int = 5

    def in_pairs(self) -> "Effort":
        """For a ratio that is taken pair by pair, so that no side may stop early."""
        return Effort(self.pairs, math.inf)


@dataclass(frozen=True)
class Finding:
    work: str
    peer: str
    ours: list[float]
    theirs: list[float]
    least: float | None = None  # The target for the peer's median over ours.
    most: float | None = None  # Or for ours over the peer's; without a peer, for ours.
    unit: str = "s"
    paired: bool = False  # The ratio is then the median of each pair's, in which a slow minute cancels.
    as_speedup: bool = False  # The ratio is then the peer's over ours, even without a target.

    @property
    def ratio(self) -> float:
        if self.paired:
            pairs = zip(self.ours, self.theirs, strict=True)
            return statistics.median(
                replace(self, ours=[a], theirs=[b], paired=False).ratio for a, b in pairs
            )
        ours, theirs = statistics.median(self.ours), statistics.median(self.theirs or [1])
        return theirs / ours if self.least is not None or self.as_speedup else ours / theirs

    @property
    def met(self) -> bool | None:
        if self.least is None and self.most is None:
            return None
        return self.ratio >= self.least if self.least is not None else self.ratio <= (self.most or 0)

    def cells(self) -> list[str]:
        sign = "×" if self.theirs else f" {self.unit}"
        bounds = (("≥", self.least), ("≤", self.most))
        target = "".join(f"{side} {bound:g}{sign}" for side, bound in bounds if bound is not None)
        ratio = f"{self.ratio:.3g}×" if self.theirs else ""
        shown = self._shown(self.ours), self._shown(self.theirs)
        return [self.work, self.peer, *shown, ratio, target, _VERDICTS[self.met]]

    def _shown(self, values: list[float]) -> str:
        if len(values) < 2:
            return f"{digits(values[0])} {self.unit} (once)" if values else ""
        low, median, high = map(digits, (min(values), statistics.median(values), max(values)))
        return f"{median} {self.unit} ({low} to {high})"


@dataclass(frozen=True)
class Lead:
    """Two accuracies, in percent."""

    work: str
    peer: str
    ours: float
    theirs: float
    least: float | None = None  # The target for ours,
    lead: float | None = 0  # or else for its points above the peer's.

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def met(self) -> bool | None:
        if self.least is not None:
            return self.ours >= self.least
        return None if self.lead is None else self.ours >= self.theirs + self.lead

    def cells(self) -> list[str]:
        by_lead = "" if self.lead is None else f"≥ {self.lead:+g}"
        target = by_lead if self.least is None else f"≥ {self.least:g}%"
        shown = f"{self.ours:.1f}%", f"{self.theirs:.1f}%", f"{self.ours - self.theirs:+.1f} points"
        return [self.work, self.peer, *shown, target, _VERDICTS[self.met]]


def in_turns(
    effort: Effort, **sides: Callable[[], Any]
) -> tuple[dict[str, list[float]], dict[str, list[Any]]]:
    """Each side's seconds and answers."""
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    answers: dict[str, list[Any]] = {name: [] for name in sides}
    for _ in range(effort.repeats):
        for name, side in sides.items():
            if sum(seconds[name]) < effort.patience:
                started = time.perf_counter()
                answers[name].append(side())
                seconds[name].append(time.perf_counter() - started)
                print(f"  {name}: {seconds[name][-1]:.3g} s", file=sys.stderr)
    return seconds, answers


def require_same(agree: object, what: str) -> None:
    if not agree:
        raise SystemExit(f"The two sides disagree: {what}.")
