"""A sweep's grids: each point's scores over the seeds, the best point, and the points that are as good."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from search_spaces.domains import Value
from search_spaces.methods.sweeping import varied_together
from search_spaces.records.facts import SweptSetting

from ..study_data import StudyData
from .contests import rounded
from .intervals import ALPHA, Estimate, SampledEstimate

SCORES = ("pruned", "val", "test")
COLUMNS = (
    *("method", "setting", "value", "setting_2", "value_2", "budget", "refit", "metric"),
    *(f"{part}_{figure}" for part in SCORES for figure in ("score", "low", "high")),
    *("size", "params", "epochs", "seeds", "paper", "best", "as_good", "margin", "trial", "message"),
)

_FAR = 3  # So many margins. With fewer, chance would end the pooling, and equal points would seem to differ.
_MOST_POOLED = 16  # More points would hardly sharpen the margin.


@dataclass(frozen=True, eq=False)
class Point:
    """One combination of values, and its trials."""

    place: tuple[int, ...]  # For each setting, the index of its value.
    values: tuple[Value, ...]
    trials: pd.DataFrame  # By seed, whether complete or not.

    @cached_property
    def runs(self) -> pd.DataFrame:
        return self.trials[self.trials["status"] == "complete"]

    @cached_property
    def val_scores(self) -> dict[int, float]:
        return self.runs["val_score"].to_dict()

    def mean(self, column: str) -> float:
        return float(self.runs[column].astype(float).mean())


@dataclass(frozen=True, eq=False)
class SweptGrid:
    """One method's grid of one or two settings, at one budget, with or without the refit."""

    study: StudyData
    label: str
    settings: dict[str, SweptSetting]
    budget: float | None  # None where the settings decide the size.
    refit: bool
    points: list[Point]

    @cached_property
    def seeds(self) -> list[int]:
        return sorted({seed for point in self.points for seed in point.trials.index})

    @cached_property
    def ranked(self) -> list[Point]:
        """The points with a result on all of `seeds`, the best on validation data first.

        Of equal ones that is the smaller where sizes differ by design, and then the paper's.
        """

        def standing(point: Point) -> tuple[float, float, bool]:
            size = point.mean("size") if self.budget is None else 0
            return -rounded(self._merits(point).mean()), size, point is not self.paper

        whole = [each for each in self.points if self.seeds and set(self.seeds) <= set(each.runs.index)]
        return sorted(whole, key=standing)

    @property
    def best(self) -> Point | None:
        return self.ranked[0] if self.ranked else None

    @cached_property
    def paper(self) -> Point:
        """The point with the paper's values, or with the nearest that the grid has."""
        centre = tuple(setting.centre for setting in self.settings.values())
        return next(each for each in self.points if each.values == centre)

    @property
    def has_the_papers(self) -> bool:
        return all(setting.centre == setting.paper for setting in self.settings.values())

    def interval(self, point: Point, column: str) -> np.ndarray:
        """The ends of a score's 95% interval over the seeds. Both are NaN with fewer than two."""
        ends = Estimate.of(point.runs[column].tolist() or [math.nan], self._resolution).interval
        return pd.Series(ends).clip(self.study.metric.lowest, self.study.metric.highest).to_numpy()

    def gap(self, point: Point) -> float:
        """How far the point lies behind the best on validation data."""
        return float(self._merits(self.ranked[0]).mean() - self._merits(point).mean())

    @cached_property
    def as_good(self) -> list[Point]:
        """The best point, and those whose gap to it chance can explain."""
        return self.ranked[:1] + [each for each in self.ranked[1:] if self.gap(each) <= self.margin]

    @cached_property
    def margin(self) -> float:
        """The gap that the best and the worst of so many equal points exceed in one sweep of twenty (Tukey).

        A ruined model's noise says nothing of a good one's. So the noise is pooled from the best point down,
        until one lies far outside the margin. It is NaN if nothing shows how large the noise is.
        """
        if len(models := self._models) < 2:
            return self._resolution if len(self.ranked) > 1 else math.nan
        margin = math.nan
        for count, (point, variance) in enumerate(zip(models[1:], self._sample_variances, strict=False), 2):
            if self.gap(point) > _FAR * margin and self.gap(point) > self._by_samples(variance):
                break
            margin = self._margin_by(models[:count])
        return margin

    @cached_property
    def _models(self) -> list[Point]:
        """The `ranked` points, but only one of any that have given the very same models."""
        by_scores: dict[bytes, Point] = {}
        for point in self.ranked:
            scores = point.runs.loc[self.seeds, [f"{part}_score" for part in SCORES]]
            by_scores.setdefault(scores.to_numpy(float).tobytes(), point)
        return [*by_scores.values()]

    def _margin_by(self, pooled: list[Point]) -> float:
        """The margin by the noise of these points. The seeds' part and the samples' add in squares."""
        by_seeds = 0.0
        if (seeds := len(self.seeds)) > 1:
            merits = np.array([self._merits(each) for each in pooled])
            residuals = merits - merits.mean(axis=0) - merits.mean(axis=1, keepdims=True) + merits.mean()
            freedom = (len(pooled) - 1) * (seeds - 1)
            error = math.sqrt((residuals**2).sum() / freedom / seeds)
            by_seeds = _range_of(len(self._models), freedom) * max(error, self._resolution / seeds)
        by_samples = self._by_samples(fmean(self._sample_variances[: len(pooled) - 1]))
        return math.hypot(by_seeds, by_samples) or math.nan

    def _by_samples(self, variance: float) -> float:
        return _range_of(len(self._models), math.inf) * math.sqrt(variance / 2)

    @cached_property
    def _sample_variances(self) -> list[float]:
        """For the models behind the best, the variance of the gap that the validation samples cause, or 0.

        Trials store their results for each test sample, so those show how two models' answers differ.
        """
        best, *others = (
            [self.study.sample_scores(trial) for trial in point.runs["trial"][self.seeds]]
            for point in self._models[:_MOST_POOLED]
        )

        def variance(other: list[Sequence[float]]) -> float:
            if len(counts := set(map(len, best + other))) > 1 or min(counts) < 2:
                return 0
            gaps = np.subtract(best, other, dtype=float)
            estimate = SampledEstimate.over(gaps.mean(axis=1), gaps, self.study.resolution)
            return estimate.sample_error**2 * self._scarcity

        return [*map(variance, others)]

    @property
    def _scarcity(self) -> float:
        """How many test samples there are for each validation sample."""
        facts = self.study.facts
        return facts.test_samples / facts.val_samples if facts.val_samples else 1

    @property
    def _resolution(self) -> float:
        """How far one validation sample can move a score."""
        return self.study.resolution * self._scarcity

    def _merits(self, point: Point) -> np.ndarray:
        return self.study.metric.merit(np.array([point.val_scores[seed] for seed in self.seeds]))

    def as_good_box(self) -> list[range]:
        """For each setting, the indices of a stretch around the best. All its combinations are as good."""
        good, box = {each.place for each in self.as_good}, [range(n, n + 1) for n in self.ranked[0].place]
        while True:
            grown = (
                [*box[:axis], range(side.start - down, side.stop + 1 - down), *box[axis + 1 :]]
                for axis, side in enumerate(box)
                for down in (0, 1)
            )
            if not (fitting := [each for each in grown if good.issuperset(itertools.product(*each))]):
                return box
            box = max(fitting, key=lambda each: math.prod(map(len, each)))

    @cached_property
    def lines(self) -> list[dict[str, Any]]:
        """A line of sensitivity.csv for each point that was tried."""
        return [self._line(point) for point in self.points if len(point.trials)]

    def _line(self, point: Point) -> dict[str, Any]:
        metric = self.study.metric
        failures = point.trials[point.trials["status"] != "complete"]
        return {
            **dict(zip(("setting", "setting_2"), self.settings, strict=False)),
            **dict(zip(("value", "value_2"), point.values, strict=False)),
            **{"method": self.label, "budget": self.budget, "refit": self.refit, "metric": metric.name},
            **{f"{part}_score": point.mean(f"{part}_score") for part in SCORES},
            **{
                f"{part}_{side}": end
                for part in SCORES
                for side, end in zip(("low", "high"), self.interval(point, f"{part}_score"), strict=True)
            },
            **{name: point.mean(name) for name in ("size", "params", "epochs")},
            "seeds": len(point.runs),
            "paper": point is self.paper and self.has_the_papers,
            "best": point is self.best,
            "as_good": point in self.as_good,
            "margin": self.margin,
            "trial": point.trials["trial"].min(),
            "message": next((f"{each.status}: {each.message}" for each in failures.itertuples()), ""),
        }


@cache
def _range_of(count: int, freedom: float) -> float:
    """Tukey's studentised range: how many standard errors so many equal means span at the level ALPHA."""
    from scipy.stats import studentized_range  # It is slow to import, and only a sweep needs it.

    return float(studentized_range.ppf(1 - ALPHA, count, freedom))


def swept_grids(study: StudyData) -> list[SweptGrid]:
    """Every grid that has a trial: by method, then from the largest budget down, the refit's last."""
    found = []
    for label in study.labels:
        swept, trials = study.facts.swept.get(label, {}), study.trials[study.trials["method"] == label]
        by_cell = defaultdict(list)
        for index, trial, budget in zip(
            trials.index, trials["trial"], trials["budget"].fillna(0), strict=True
        ):
            by_cell[-budget, bool(study.asked[trial].get("refit"))].append((index, study.asked[trial]))
        for names in varied_together([*swept]) if swept else ():
            for (budget, refit), asked in sorted(by_cell.items()):
                points = list(_points(names, swept, asked, trials))
                if any(len(point.trials) for point in points):
                    settings = {name: swept[name] for name in names}
                    found.append(SweptGrid(study, label, settings, -budget or None, refit, points))
    return found


def _points(
    names: list[str], swept: dict[str, SweptSetting], asked: list[tuple[int, Any]], trials: pd.DataFrame
) -> Iterator[Point]:
    indices = defaultdict(list)
    for index, values in asked:
        if all(values[name] == setting.centre for name, setting in swept.items() if name not in names):
            indices[tuple(values[name] for name in names)].append(index)
    # An interrupted sweep is judged on the seeds on which every point that it has tried has ended.
    seeds = [set(trials["seed"][each]) for each in indices.values()]
    shared = trials["seed"].isin(set.intersection(*seeds) if seeds else ())
    for pairs in itertools.product(*(enumerate(swept[name].values) for name in names)):
        place, values = zip(*pairs, strict=True)
        yield Point(
            place, values, trials.loc[[n for n in indices.get(values, ()) if shared[n]]].set_index("seed")
        )


def sensitivity_table(grids: list[SweptGrid]) -> pd.DataFrame:
    lines = [line for grid in grids for line in grid.lines]
    table = pd.DataFrame(lines, columns=COLUMNS)
    for name in ("value", "value_2"):  # A whole number stays one, beside other methods' fractions.
        table[name] = pd.Series([line.get(name) for line in lines], dtype=object)
    return table.astype({"budget": float})
