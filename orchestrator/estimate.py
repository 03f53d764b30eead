"""A study's time and disk: the forecasts of its stages and trials, spread over this machine's workers."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from orchestrator.cluster.capacity import Capacity
from orchestrator.cluster.machine import Machine
from orchestrator.search.cells import Cell
from orchestrator.search.plan import Plan
from search_spaces.domains import Values
from search_spaces.study import CONTROL, DENSE, Study
from trainables.layers.modes import with_autograd
from trainables.methods.base import AnyMethod
from trainables.methods.forecast import Forecast, StageForecast, TrialForecast
from trainables.methods.registry import make_method
from trainables.outcome import NoResult
from trainables.training.dense import DenseRun
from trainables.training.speeds import Speeds
from trainables.training.stages import Stage, is_cached
from trainables.worker.grants import GrantedResources, settled_for_a_while

# Starting Ray and the workers, and the report and MLflow's models, are mostly imports too.
_IMPORTS_A_STUDY = 3.5
# What the driver, Ray and MLflow spend, as so many calls of torch on tiny tensors.
_CALLS_A_ROW, _CALLS_AN_EPOCH, _CALLS_A_KEPT_MODEL = 100_000, 8_000, 60_000
_TRAINED_UNDER_HALVING = 0.75  # Of a trial's epochs, on average.
_TIMED_SAMPLES = 20 * 16  # For each kept model's latency, and the dense one's beside it.
# The two databases, the logs, and the report with its figures, of which MLflow holds a copy.
_FOLDER_BYTES, _BYTES_A_ROW, _BYTES_AN_EPOCH, _BYTES_A_WINNER = 4e6, 25e3, 1.5e3, 200e3


@dataclass(frozen=True)
class StudyEstimate:
    """For a new study on this machine, with the stages that are cached now."""

    seconds: float
    folder_bytes: float
    stage_bytes: float  # Added to the cache, or to `storage`.
    temporary_bytes: float
    workers: int
    device: str
    steps_timed: int
    stages_cached: int


@with_autograd()
def estimate(plan: Plan, import_seconds: float) -> StudyEstimate:
    """`import_seconds` is what this process took to import torch and the rest of the product."""
    study = plan.study
    machine = Machine.inspect(any(study.resources_of(each).gpu for each in (DENSE, *study.methods)))
    capacity = Capacity(study, machine)
    granted = capacity.granted_by_label[DENSE]
    if not capacity.slots(granted):  # The study is meant for a larger machine.
        granted = GrantedResources(min(granted.cpu, machine.cpus), 0, on_gpu=False)
    workers = max(capacity.at_once, 1)
    with settled_for_a_while(granted) as device:
        speeds = Speeds(task := plan.task.on(device))
        work = Workload(Plan(study, task, plan.cells), Forecast(speeds))
        driving = speeds.calls(_CALLS_A_ROW * work.rows + _CALLS_AN_EPOCH * work.epochs)
        ending = work.kept * (
            speeds.calls(_CALLS_A_KEPT_MODEL) + speeds.build + speeds.forward(_TIMED_SAMPLES)
        )

    def slots(label: str) -> int:
        return min(max(capacity.slots(capacity.granted_by_label[label]), 1), workers)

    shared = sum(seconds / slots(label) for label, seconds in work.seconds.items())
    # The driver needs a core too, and feeds the workers one at a time.
    busy = max(shared + driving / machine.cpus, driving / 2)
    # Work that waits for stages leaves workers idle. This lies between the best schedule and the worst.
    running = max(busy, work.longest_chain) + min(busy, work.longest_chain) * (1 - 1 / workers) / 2
    if study.search.timeout:
        searching = running * work.search_seconds / sum(work.seconds.values())
        running -= max(0, searching - study.search.timeout)
    return StudyEstimate(
        _IMPORTS_A_STUDY * import_seconds + running + ending,
        _FOLDER_BYTES + _BYTES_A_ROW * work.rows + _BYTES_AN_EPOCH * work.epochs + work.kept_bytes,
        sum(each.stored_bytes for each in work.stages.values()),
        sum(sorted(each.temporary_bytes for each in work.stages.values())[-workers:]),
        workers,
        "GPU" if granted.on_gpu else "CPU",
        speeds.steps_timed,
        len(work.cached),
    )


class Workload:
    """The sums over a study's likely rows, and over the stages that they need and the cache lacks."""

    def __init__(self, plan: Plan, forecast: Forecast) -> None:
        self._task, self._forecast = plan.task, forecast
        self.stages: dict[Stage, StageForecast] = {}
        self.cached: set[Stage] = set()
        self.seconds: dict[str, float] = defaultdict(float)  # By the label whose resources they take.
        self.rows = self.epochs = self.kept = self.kept_bytes = self.search_seconds = 0.0
        self.longest_chain = 0.0  # Of work that must be done in turn.
        for seed in plan.study.seeds:
            self._add(forecast.dense_row(), DENSE, self._wait_for([DenseRun(seed)], DENSE))
        searched: dict[str, float] = defaultdict(float)  # When a label's search can end, at the earliest.
        for row in likely_rows(plan):
            trial = forecast.trial(row.method, row.masked)
            start = self._wait_for(row.method.all_stages(), row.label) + searched[row.label] * (
                row.phase == "confirm"
            )
            trained = _TRAINED_UNDER_HALVING if row.may_stop else 1
            seconds = self._add(trial, row.label, start, row.count, row.kept, trained)
            if row.phase == "search":
                searched[row.label] = max(searched[row.label], start + seconds)
                self.search_seconds += row.count * seconds
                self.kept_bytes += row.winners * (_BYTES_A_WINNER + trial.model_bytes)  # MLflow's copy.

    def _add(
        self,
        trial: TrialForecast,
        label: str,
        start: float,
        count: float = 1,
        kept: float = 1,
        trained: float = 1,
    ) -> float:
        seconds = trial.other_seconds + trained * trial.training_seconds
        self.seconds[label] += count * seconds
        self.rows += count
        self.epochs += count * trained * trial.epochs
        self.kept += kept
        self.kept_bytes += kept * trial.model_bytes
        self.longest_chain = max(self.longest_chain, start + seconds)
        return seconds

    def _wait_for(self, stages: list[Stage], label: str) -> float:
        """Counts each stage once. Returns how long they take with workers to spare."""
        waits = [0.0]
        for stage in stages:
            if stage in self.cached or (stage not in self.stages and is_cached(stage, self._task)):
                self.cached.add(stage)
                continue
            if stage not in self.stages:
                self.stages[stage] = new = self._forecast.stage(stage)
                self.seconds[DENSE if isinstance(stage, DenseRun) else label] += new.seconds
                self.epochs += new.epochs
            waits.append(self._wait_for(stage.needs(), label) + self.stages[stage].seconds)
        return max(waits)


_MOST_DRAWN = 24  # For one cell. They stand for all its trials.
_DRAWS_FOR_EACH = 4  # An infeasible trial does not count against `trials`.


@dataclass(frozen=True)
class LikelyRow:
    """A trial, and how many rows of the study it stands for."""

    label: str
    phase: str
    method: AnyMethod
    masked: bool = False
    count: float = 1
    kept: float = 1  # Of these, how many keep their model.
    winners: float = 0  # And how many win their search.
    may_stop: bool = False


def likely_rows(plan: Plan) -> Iterator[LikelyRow]:
    """All but those of the dense models."""
    study, task = plan.study, plan.task
    for cell in plan.cells:
        yield from () if cell.ruled_out else _of_cell(cell, plan)
    for seed in study.seeds if study.has_control else ():
        yield LikelyRow(DENSE, "control", make_method(CONTROL, {}, task, seed, None))


def _of_cell(cell: Cell, plan: Plan) -> Iterator[LikelyRow]:
    study, trials = plan.study, cell.most_trials(plan.study.trials, plan.study.search.sampler)
    wanted = min(trials, _MOST_DRAWN)

    def feasible(candidates: Iterator[Values], seed: int) -> Iterator[tuple[Values, AnyMethod]]:
        for values in candidates:
            with suppress(NoResult):
                yield values, make_method(cell.method, values, plan.task, seed, cell.budget)

    def is_masked(values: Values) -> bool:
        return values.get("kind", cell.kind) == "mask"

    drawn = [
        *islice(feasible(islice(_settings(cell, study), _DRAWS_FOR_EACH * wanted), study.seeds[0]), wanted)
    ]
    if not drawn:
        return
    # About half of a front's trials lie on it.
    winners = 1 if study.budgets else math.ceil(trials / 2)
    confirmed = trials if study.search.confirm == "all" else winners
    kept = trials if study.keep_models == "all" else winners
    halves = bool(study.budgets) and study.search.scheduler == "asha" and study.search.confirm == "selected"
    for number, (values, method) in enumerate(drawn):
        counts = trials / len(drawn), kept / len(drawn), winners / len(drawn)
        yield LikelyRow(cell.label, "search", method, is_masked(values), *counts, halves and number > 0)
    # The second trial adds a refit where one is searched, and is the likeliest to win.
    chosen = [values for values, _ in [*drawn[1:], drawn[0]][:confirmed]]
    for seed in study.seeds[1:]:
        for values, method in feasible(iter(chosen), seed):
            count, keeping = confirmed / len(chosen), min(kept, confirmed) / len(chosen)
            yield LikelyRow(cell.label, "confirm", method, is_masked(values), count, keeping)


def _settings(cell: Cell, study: Study) -> Iterator[Values]:
    if study.search.sampler == "grid":
        yield from cell.grid()
        return
    yield from cell.openings
    draw = random.Random(0)
    while True:
        yield cell.first | {name: draw.choice(domain.grid()) for name, domain in cell.searched.items()}
