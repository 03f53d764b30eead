"""Timing on a machine whose speed drifts: in turns with the dense model, so that a slow moment slows both."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Timeable = Callable[[], object]

_CACHED_BELOW_SECONDS = 0.02  # A quicker model is run twice, since its weights may fit the processor's cache.
_USUAL_WAITING = 0.05  # The share of its time that a thread loses even on an idle machine.


class Clock:
    """Times calls that compute on the CPU."""

    def seconds(self, call: Timeable) -> float:
        started = time.perf_counter()
        call()
        return time.perf_counter() - started

    def seconds_waited(self) -> float:
        """A clock that advances only while this thread has no core."""
        return time.perf_counter() - time.thread_time()


@dataclass(frozen=True)
class Patience:
    """How long a timing goes on. Rounds beyond the fewest are taken only while there is time."""

    fewest_rounds: int
    most_rounds: int
    seconds: float


@dataclass(frozen=True)
class Turns:
    """The seconds that a model's calls and the dense model's took, by round and call."""

    own: np.ndarray
    dense: np.ndarray
    waiting: float  # The share of the time in which other programs had our core.

    @property
    def share(self) -> float:
        return float(np.median(self._ratios))

    @property
    def error(self) -> float:
        """Half of a 95% interval for the median share, from the sorted rounds, widened by any waiting."""
        ordered = np.sort(self._ratios)
        low = max(0, math.floor(len(ordered) / 2 - 0.98 * math.sqrt(len(ordered))))
        return float(ordered[-1 - low] - ordered[low]) / 2 + self.share * max(
            0, self.waiting - _USUAL_WAITING
        )

    @property
    def _ratios(self) -> np.ndarray:
        return self.own.sum(axis=1) / self.dense.sum(axis=1)


def in_turns(clock: Clock, own: Sequence[Timeable], dense: Sequence[Timeable], patience: Patience) -> Turns:
    """Time `own` and `dense` in turns. Each side's calls run in their order, as a model's layers do."""

    def once(calls: Sequence[Timeable]) -> list[float]:
        return [*map(clock.seconds, calls)]

    sides, rounds = (own, dense), list[list[list[float]]]()
    is_quick = [min(sum(once(calls)), sum(once(calls))) < _CACHED_BELOW_SECONDS for calls in sides]
    waited, spent = clock.seconds_waited(), 0.0
    while len(rounds) < (patience.most_rounds if spent < patience.seconds else patience.fewest_rounds):
        rounds.append([])
        for calls, twice in zip(sides, is_quick, strict=True):
            spent += sum(once(calls)) if twice else 0
            rounds[-1].append(once(calls))
            spent += sum(rounds[-1][-1])
    waiting = min(1, (clock.seconds_waited() - waited) / spent)
    own_seconds, dense_seconds = map(np.array, zip(*rounds, strict=True))
    return Turns(own_seconds, dense_seconds, waiting)
