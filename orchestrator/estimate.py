"""A study's time and disk: the forecasts of its stages and trials, spread over this machine's workers."""

import math
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice

from orchestrator.cluster.capacity import Capacity, Machine
from orchestrator.search.cells import Cell
from orchestrator.search.plan import Plan
from search_spaces.domains import Values
from search_spaces.study import CONTROL, DENSE
from trainables.layers.modes import with_autograd
from trainables.methods.base import AnyMethod
from trainables.methods.registry import make_method
from trainables.outcome import NoResult
from trainables.training.dense import DenseRun
from trainables.training.forecast import Forecast, Speeds
from trainables.training.stages import Stage, is_cached, with_needs
from trainables.worker.grants import GrantedResources, settled_for_a_while

# Whatever the model, it takes about this long to start Ray and to write the report, and to handle a row.
_SECONDS_A_STUDY, _SECONDS_A_ROW = 25, 0.4
# The databases, the logs and the report, and a kept model's figures, of which MLflow holds a copy.
_FOLDER_BYTES, _BYTES_A_ROW, _BYTES_A_KEPT_MODEL = 4e6, 35e3, 70e3
_TIMED_SAMPLES = 320  # So many pass through a kept model and the dense one, for their latency.
_BYTES_A_TRAINED_WEIGHT = 16  # In float32: the weight, its gradient, and Adam's two moments.
_MOST_DRAWN = 24  # So many settings stand for all trials of a cell.


@dataclass(frozen=True)
class StudyEstimate:
    """What a new study takes on this machine, with the stages that are cached now."""

    seconds: float
    rows: float
    folder_bytes: float
    stage_bytes: float  # These are added to the cache, or to `storage`.
    temporary_bytes: float
    workers: int
    device: str
    stages_cached: int
    # For each method that trains a model of its own: the seconds of its trials and stages, on one worker.
    training_seconds: dict[str, float]
    training_bytes: float  # The weights, their gradients and the optimiser's state.


@dataclass(frozen=True)
class _LikelyTrial:
    """A trial that stands for `count` rows of the study, of which `kept` keep their model."""

    method: AnyMethod
    share: float = 1  # Its model has this share of the dense one's work and bytes.
    count: float = 1
    kept: float = 1

    def seconds(self, speeds: Speeds) -> float:
        """Part of a step does not shrink with the model."""
        return self.count * speeds.seconds(self.method.forecast()) * (1 + self.share) / 2


@with_autograd()
def estimate(plan: Plan) -> StudyEstimate:
    study, task = plan.study, plan.task
    machine = Machine.inspect(any(study.resources_of(each).gpu for each in (DENSE, *study.methods)))
    capacity = Capacity(study, machine)
    granted, workers = capacity.granted_by_label[DENSE], max(capacity.at_once, 1)
    if not capacity.slots(granted):  # The study is meant for a larger machine.
        granted = GrantedResources(min(granted.cpu, machine.cpus), 0, on_gpu=False)

    by_label: dict[str, list[_LikelyTrial]] = defaultdict(list)
    for cell in (cell for cell in plan.cells if not cell.ruled_out):
        by_label[cell.label] += _likely_trials(cell, plan)
    trials = [*chain(*by_label.values())]
    for seed in study.seeds if study.has_control else ():
        trials.append(_LikelyTrial(make_method(CONTROL, {}, task, seed, None)))
    wanted: list[Stage] = [stage for trial in trials for stage in trial.method.all_stages()]
    needed = with_needs([*map(DenseRun, study.seeds), *wanted])
    stages = [stage.forecast(task) for stage in needed if not is_cached(stage, task)]
    rows = len(study.seeds) + sum(trial.count for trial in trials)
    kept = len(study.seeds) + sum(trial.kept for trial in trials)

    with settled_for_a_while(granted) as device:
        speeds = Speeds(task.on(device))
        in_stages = [speeds.seconds(each) for each in stages]
        in_trials = sum(each.seconds(speeds) for each in trials)
        ending = speeds.seconds(Forecast(samples=kept * _TIMED_SAMPLES * task.data.train.example_share))
        training = (
            {label: _seconds_if_it_trains(own, speeds) for label, own in by_label.items()}
            if task.by_block
            else {}
        )
    searching = min((in_trials + _SECONDS_A_ROW * rows) / workers, study.search.timeout or math.inf)
    models = 4 * task.dense_params * (len(study.seeds) + sum(trial.kept * trial.share for trial in trials))
    return StudyEstimate(
        _SECONDS_A_STUDY + max([sum(in_stages) / workers, *in_stages]) + searching + ending,
        rows,
        _FOLDER_BYTES
        + _BYTES_A_ROW * rows
        + _BYTES_A_KEPT_MODEL * kept
        + models * (1 + 1 / len(study.seeds)),
        sum(each.stored_bytes for each in stages),
        sum(sorted(each.temporary_bytes for each in stages)[-workers:]),
        workers,
        "GPU" if granted.on_gpu else "CPU",
        len(needed) - len(stages),
        {label: seconds for label, seconds in training.items() if seconds},
        _BYTES_A_TRAINED_WEIGHT * task.dense_params,
    )


def _seconds_if_it_trains(trials: list[_LikelyTrial], speeds: Speeds) -> float:
    """The time of one method's trials and their stages, or 0 if it trains only as every method does."""
    stages = with_needs(stage for each in trials for stage in each.method.all_stages())
    work = sum((stage.forecast(trials[0].method.task) for stage in stages), Forecast())
    if not work.epochs and not any(each.method.trains_after_its_cut for each in trials):
        return 0
    return speeds.seconds(work) + sum(each.seconds(speeds) for each in trials)


def _likely_trials(cell: Cell, plan: Plan) -> Iterator[_LikelyTrial]:
    """A cell's search and its confirmations. Random settings stand in for the search's own choices."""
    study, trials = plan.study, cell.most_trials(plan.study.trials, plan.study.search.sampler)
    winners = 1 if cell.budget else math.ceil(trials / 2)  # About half of a front's trials lie on it.
    confirmed = trials if study.search.confirm == "all" else winners
    kept = trials if study.keep_models == "all" else winners

    def feasible(candidates: Iterable[Values], seed: int) -> Iterator[_LikelyTrial]:
        for values in candidates:
            with suppress(NoResult):
                share = 1 if values.get("kind", cell.kind) == "mask" else cell.budget or 0.5
                yield _LikelyTrial(make_method(cell.method, values, plan.task, seed, cell.budget), share)

    for seed in study.seeds:
        # The second opening adds a refit where one is searched, and is the likeliest to win.
        count, openings = (
            (trials, cell.openings) if seed == study.seeds[0] else (confirmed, cell.openings[::-1])
        )
        likely = (
            [*cell.grid()][:: 1 + count // _MOST_DRAWN]
            if study.is_sweep
            else [*openings, *_random_settings(cell)]
        )
        drawn = list(islice(feasible(likely, seed), min(count, _MOST_DRAWN)))
        for trial in drawn:
            yield replace(trial, count=count / len(drawn), kept=min(kept, count) / len(drawn))


def _random_settings(cell: Cell) -> Iterator[Values]:
    """Several for each that is wanted, since an infeasible trial does not count against `trials`."""
    draw = random.Random(0)
    for _ in range(4 * _MOST_DRAWN):
        yield cell.first | {name: draw.choice(domain.grid()) for name, domain in cell.searched.items()}
