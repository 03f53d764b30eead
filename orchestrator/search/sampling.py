"""Choosing a cell's next settings with Optuna, and never the same ones twice."""

import zlib
from collections.abc import Callable, Container
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.trial import FrozenTrial

from orchestrator.search.cells import Cell, Identity
from search_spaces.domains import Choice, Domain, Grid, Range, Values, is_number
from search_spaces.study import Study as StudySpec

Distributions = dict[str, BaseDistribution]

# How often a sampler may offer used settings before the next one takes over.
_ATTEMPTS = 12


def startup_trials(trials: int) -> int:
    """How many results TPE needs before it engages. Optuna's own 10 would outlast most cells."""
    return min(10, max(3, trials // 5))


def distributions(cell: Cell) -> Distributions:
    return {name: _distribution(domain) for name, domain in cell.searched.items()}


def next_sampler(cell: Cell, tried: int, used: Container[Identity], study: StudySpec) -> BaseSampler | None:
    """A sampler for the cell's next trial, or None when no settings are left."""

    def is_new(values: Values) -> bool:
        return cell.identity(cell.first | values) not in used

    spare = next(filter(is_new, cell.grid()), None)
    if spare is None and tried >= cell.most_trials(tried + 1, study.search.sampler):
        return None
    # The seed follows from the trial's place in its cell, so that a resumed search goes on as it would have.
    # The method has no part in it, so that two methods with the same ranges get the same luck.
    seed = zlib.crc32(repr((study.seeds[0], cell.budget, tried)).encode())
    advisers: list[BaseSampler] = []
    if tried >= len(cell.openings) and study.search.sampler == "tpe":
        startup = startup_trials(study.trials)
        advisers.append(TPESampler(n_startup_trials=startup, seed=seed))
    if tried >= len(cell.openings) and study.search.sampler != "grid":
        advisers.append(RandomSampler(seed))
    return _Unrepeated(distributions(cell), advisers, is_new, spare or cell.first)


def repeating(cell: Cell, values: Values) -> BaseSampler:
    """A sampler that gives exactly these `values`."""
    return _Unrepeated(distributions(cell), [], lambda _: True, values)


class _Unrepeated(BaseSampler):
    """A sampler that takes the first new settings that an adviser offers, or else `spare`."""

    def __init__(
        self,
        space: Distributions,
        advisers: list[BaseSampler],
        is_new: Callable[[Values], bool],
        spare: Values,
    ) -> None:
        self._space, self._advisers, self._is_new, self._spare = space, advisers, is_new, spare

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        return self._space

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        for adviser in self._advisers:
            for _ in range(_ATTEMPTS):
                values = adviser.sample_relative(
                    study, trial, adviser.infer_relative_search_space(study, trial)
                )
                for name, distribution in search_space.items():
                    if name not in values:
                        values[name] = adviser.sample_independent(study, trial, name, distribution)
                if self._is_new(values):
                    return values
        return {name: self._spare[name] for name in search_space}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        return self._spare[param_name]


def _distribution(domain: Domain) -> BaseDistribution:
    # A sweep's grid may get finer, and Optuna refuses a categorical distribution that has changed.
    if isinstance(domain, Grid) and len(numbers := [*filter(is_number, domain.values)]) == len(domain.values):
        domain = Range(min(numbers), max(numbers), domain.log, all(isinstance(n, int) for n in numbers))
    if isinstance(domain, Choice):
        return CategoricalDistribution(domain.values)
    if domain.whole:
        return IntDistribution(int(domain.low), int(domain.high), log=domain.log)
    return FloatDistribution(domain.low, domain.high, log=domain.log)
