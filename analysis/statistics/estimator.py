"""A study's test scores as estimates: over its seeds and, if their results are stored, its test samples."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from .intervals import Estimate, SampledEstimate


class Estimator:
    """Gives one winner's test score, or the difference of two, paired by seed and by sample."""

    def __init__(
        self, runs: pd.DataFrame, sample_scores: Callable[[int], Sequence[float]], resolution: float
    ) -> None:
        self._resolution = resolution
        self._runs = {winner: own.set_index("seed") for winner, own in runs.groupby("winner")}
        self._samples = {trial: np.array(sample_scores(trial), np.float64) for trial in runs["trial"]}
        # For all models or for none, so that a study's intervals can be compared.
        counts = set(map(len, self._samples.values()))
        self.has_samples = len(counts) == 1 and min(counts) > 1

    def of(self, winner: int, less: int | None = None) -> Estimate:
        """On the seeds that both have finished."""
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
