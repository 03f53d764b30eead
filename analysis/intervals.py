"""Student's t over seeds: intervals, tests, Holm's correction and the seeds that a test would need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special  # scipy.stats takes several times as long to import.

ALPHA = 0.05
POWER = 0.8
MOST_SEEDS = 100

_NO_SPREAD = 1e-12


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds. With one seed, all else is NaN."""

    mean: float
    std: float
    seeds: int

    @classmethod
    def of(cls, values: ArrayLike, resolution: float = 0.0) -> "Estimate":
        """`resolution` is one test sample's worth of accuracy.

        Values that are all equal would give certainty. They get the least spread that could have been seen:
        that of one seed differing by one sample.
        """
        values = np.asarray(values, float)
        std = float(values.std(ddof=1)) if len(values) > 1 else math.nan
        if std < _NO_SPREAD:
            std = max(resolution / math.sqrt(len(values)), _NO_SPREAD)
        return cls(float(values.mean()), std, len(values))

    @property
    def interval(self) -> tuple[float, float]:
        half = float(special.stdtrit(self.seeds - 1, 1 - ALPHA / 2)) * self.std / math.sqrt(self.seeds)
        return self.mean - half, self.mean + half

    @property
    def p_value(self) -> float:
        """Two-sided, against a mean of zero."""
        return float(2 * special.stdtr(self.seeds - 1, -abs(self.mean) / self.std * math.sqrt(self.seeds)))

    def seeds_needed(self, alpha: float) -> int:
        """To find a mean and spread like these four times in five. MOST_SEEDS + 1 stands for any more."""
        seeds = np.arange(self.seeds + 1, MOST_SEEDS + 1)
        critical = special.stdtrit(seeds - 1, 1 - alpha / 2)
        misses = special.nctdtr(seeds - 1, abs(self.mean) / self.std * np.sqrt(seeds), critical)
        enough = seeds[~(misses > 1 - POWER)]  # Far out in the tail, the chance of a miss is NaN.
        return int(enough[0]) if len(enough) else MOST_SEEDS + 1


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false claim among them is at most alpha."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1).tolist()
