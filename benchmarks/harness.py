"""Timing several sides in turns, and setting two of them against a target."""

import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from analysis.wording import digits


@dataclass(frozen=True)
class Effort:
    repeats: int
    patience: float  # Seconds. A side that has taken this long is not run again.


@dataclass(frozen=True)
class Finding:
    work: str
    peer: str
    ours: list[float]
    theirs: list[float]
    least: float | None = None  # The target for the peer's median over ours.
    most: float | None = None  # Or for ours over the peer's; without a peer, for ours.
    unit: str = "s"

    @property
    def ratio(self) -> float:
        ours, theirs = statistics.median(self.ours), statistics.median(self.theirs or [1])
        return ours / theirs if self.least is None else theirs / ours

    @property
    def met(self) -> bool:
        return self.ratio >= self.least if self.least is not None else self.ratio <= (self.most or 0)

    def cells(self) -> list[str]:
        sign = "×" if self.theirs else f" {self.unit}"
        target = f"≥ {self.least:g}{sign}" if self.least is not None else f"≤ {self.most:g}{sign}"
        ratio = f"{self.ratio:.3g}×" if self.theirs else ""
        shown = self._shown(self.ours), self._shown(self.theirs)
        return [self.work, self.peer, *shown, ratio, target, "met" if self.met else "missed"]

    def _shown(self, values: list[float]) -> str:
        if len(values) < 2:
            return f"{digits(values[0])} {self.unit} (once)" if values else ""
        low, median, high = map(digits, (min(values), statistics.median(values), max(values)))
        return f"{median} {self.unit} ({low} to {high})"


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
