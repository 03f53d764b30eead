"""Intervals and tests over seeds and test samples, Holm's correction, and the seeds that a test needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special  # scipy.stats takes several times as long to import.

ALPHA = 0.05
POWER = 0.8
MOST_SEEDS = 100

SEEDS, SAMPLES, BOTH = "seeds", "samples", "seeds and samples"

_NO_SPREAD = 1e-12
_LEAST_P_VALUE = 1e-12


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, with Student's t interval. With one seed, all but the mean is NaN."""

    mean: float
    std: float
    seeds: int

    @staticmethod
    def of(values: ArrayLike, resolution: float = 0.0) -> "Estimate":
        """Estimates the mean of one value for each seed. `resolution` is what one test sample is worth.

        Values that are all equal would give certainty. They get the least spread that could have been seen:
        that of one seed differing by one sample.
        """
        values = np.asarray(values, float)
        std = float(values.std(ddof=1)) if len(values) > 1 else math.nan
        if std < _NO_SPREAD:
            std = max(resolution / math.sqrt(len(values)), _NO_SPREAD)
        return Estimate(float(values.mean()), std, len(values))

    @property
    def covers(self) -> str:
        """The sources of chance that the interval allows for. Empty if there is no interval."""
        return SEEDS if self.seeds > 1 else ""

    @property
    def interval(self) -> tuple[float, float]:
        half = float(self._margin(ALPHA, self.seeds))
        return self.mean - half, self.mean + half

    @property
    def p_value(self) -> float:
        """The two-sided p-value against a mean of zero."""
        return float(2 * special.stdtr(self.seeds - 1, -abs(self.mean) / self.std * math.sqrt(self.seeds)))

    def seeds_needed(self, alpha: float) -> int:
        """The seeds that would detect this mean four times in five. MOST_SEEDS + 1 stands for any more."""
        seeds = np.arange(self.seeds + 1, MOST_SEEDS + 1)
        enough = seeds[~(self._misses(alpha, seeds) > 1 - POWER)]  # Far out in the tail, a miss is NaN.
        return int(enough[0]) if len(enough) else MOST_SEEDS + 1

    def _margin(self, alpha: float, seeds: Any) -> Any:
        return _critical(seeds, alpha) * self.std / np.sqrt(seeds)

    def _misses(self, alpha: float, seeds: np.ndarray) -> np.ndarray:
        return special.nctdtr(seeds - 1, abs(self.mean) / self.std * np.sqrt(seeds), _critical(seeds, alpha))


@dataclass(frozen=True)
class SampledEstimate(Estimate):
    """A mean over seeds and test samples.

    Each of the two has a t interval, and the half-widths add in squares (Banerjee). Pooled degrees of freedom
    would give too many claims with three seeds, whose spread is often small by chance.
    """

    sample_error: float  # The standard error that all seeds share, since they share the test samples.
    samples: int
    resolution: float  # What one sample is worth. It widens the interval, since scores move in such steps.

    @classmethod
    def over(cls, scores: ArrayLike, by_sample: np.ndarray, resolution: float) -> "SampledEstimate":
        """Estimates from `scores`, with a value for each seed, and `by_sample`, with a row for each."""
        (seeds, samples), means = by_sample.shape, by_sample.mean(axis=0)
        variance = means.var(ddof=1)
        if seeds > 1:  # The mean covariance of two seeds. What they do not share is in their own spread.
            variance = max(0.0, (seeds * variance - by_sample.var(axis=1, ddof=1).mean()) / (seeds - 1))
        # A rare class, or one large error, makes a sample worth more than the usual one.
        resolution = max(resolution, float(np.abs(means - means.mean()).max()) / samples, _NO_SPREAD)
        error, plain = math.sqrt(variance / samples + resolution**2), Estimate.of(scores)
        return cls(plain.mean, plain.std, seeds, error, samples, resolution)

    @property
    def covers(self) -> str:
        return BOTH if self.seeds > 1 else SAMPLES

    @property
    def p_value(self) -> float:
        """The level at which the interval just reaches zero."""

        def excess(log_alpha: float) -> float:
            return float(self._margin(math.exp(log_alpha), self.seeds)) - abs(self.mean)

        if excess(0) >= 0:
            return 1.0
        least = math.log(_LEAST_P_VALUE)
        from scipy.optimize import brentq  # It is slow to import, and many reports never need it.

        return _LEAST_P_VALUE if excess(least) <= 0 else math.exp(brentq(excess, least, 0))

    def _margin(self, alpha: float, seeds: Any) -> Any:
        over_seeds = super()._margin(alpha, seeds) if self.seeds > 1 else 0.0
        return np.hypot(over_seeds, _critical(self.samples, alpha) * self.sample_error) + self.resolution

    def _misses(self, alpha: float, seeds: np.ndarray) -> np.ndarray:
        error = np.hypot(self.std / np.sqrt(seeds), self.sample_error)
        return special.ndtr((self._margin(alpha, seeds) - abs(self.mean)) / error)


def _critical(count: Any, alpha: float) -> Any:
    return special.stdtrit(count - 1, 1 - alpha / 2)


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusts the p-values so that the chance of any false claim among them is at most alpha."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1).tolist()


class Estimator:
    """Gives one winner's test score, or the difference of two, paired by seed and by sample."""

    def __init__(
        self, runs: pd.DataFrame, sample_scores: Callable[[int], Sequence[float]], resolution: float
    ) -> None:
        self._resolution = resolution
        self._runs = {winner: own.set_index("seed") for winner, own in runs.groupby("winner")}
        self._samples = {trial: np.array(sample_scores(trial), np.float64) for trial in runs["trial"]}
        # Samples are used for all models or for none, so that a study's intervals can be compared.
        counts = set(map(len, self._samples.values()))
        self.has_samples = len(counts) == 1 and min(counts) > 1

    def of(self, winner: int, less: int | None = None) -> Estimate:
        """Estimates a winner's test score, or its lead over `less` on the seeds that both have finished."""
        sides = [self._runs[each] for each in (winner, less) if each is not None]
        seeds = sides[0].index.intersection(sides[-1].index)

        def net(values: Callable[[pd.DataFrame], np.ndarray]) -> np.ndarray:
            own, *rival = (values(side.loc[seeds]) for side in sides)
            return own - sum(rival)

        scores = net(lambda runs: runs["test_score"].to_numpy(float))
        if not self.has_samples:
            return Estimate.of(scores, self._resolution)
        by_sample = net(lambda runs: np.stack([self._samples[trial] for trial in runs["trial"]]))
        return SampledEstimate.over(scores, by_sample, self._resolution)
