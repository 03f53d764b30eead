"""The limit for a study: its stages and trials, called in plain loops with no Ray, ledger or report."""

import os
import tempfile
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import repeat
from multiprocessing import get_context
from pathlib import Path

from benchmarks.harness import require_same
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import Row
from trainables.task import Task
from trainables.training.stages import Stage
from trainables.trial import Trial, Work, perform
from trainables.worker.grants import GrantedResources, settle_into

CORES = len(os.sched_getaffinity(0))


def limit(study: Path) -> float:
    """The seconds of all the work, over the cores.

    The cores share the loop, since each is slower while the others are busy. No waiting or import counts.
    """
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(CORES, get_context("spawn")) as pool:
        scratch, rows = Path(name), Ledger(StudyFolder(study).ledger_file).rows
        trials = {row: _trial(row, scratch) for row in rows if row.outcome.status in ("complete", "stopped")}
        task = _task(study, scratch)
        levels: dict[int, dict[Stage, None]] = {}

        def level(stage: Stage) -> int:
            depth = 1 + max(map(level, stage.needs()), default=0)
            levels.setdefault(depth, {})[stage] = None
            return depth

        for trial in trials.values():
            for stage in trial.stages(task):
                level(stage)
        where = repeat(study), repeat(scratch)
        seconds = sum(sum(pool.map(_timed, levels[depth], repeat(None), *where)) for depth in sorted(levels))
        return (seconds + sum(pool.map(_timed, trials.values(), trials, *where))) / CORES


def _trial(row: Row, scratch: Path) -> Trial:
    spec = row.spec
    return Trial(spec.method, spec.values, spec.seed, spec.budget, StudyFolder(scratch).files(row.trial))


@cache
def _task(study: Path, scratch: Path) -> Task:
    import torch._dynamo  # noqa: F401  An optimiser would import it on the clock.

    spec = StudyFolder(study).read_study()
    return Task.of_study(spec, scratch).on(settle_into(GrantedResources(1, 0, False)))


def _timed(work: Work, row: Row | None, study: Path, scratch: Path) -> float:
    steps = perform(work, _task(study, scratch))
    started = time.perf_counter()
    if row and not row.complete:  # As far as it came before it was stopped.
        next(outcome for outcome in steps if len(outcome.history) >= len(row.outcome.history))
    else:
        (last,) = deque(steps, maxlen=1)
        same = row is None or last.figures["test_accuracy"] == row.outcome.figures["test_accuracy"]
        require_same(same, f"{row} gives another accuracy in the bare loop")
    return time.perf_counter() - started
