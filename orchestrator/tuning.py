"""One Ray Tuner for the whole study, with the dispatcher as its searcher."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.schedulers import FIFOScheduler, TrialScheduler
from ray.tune.search import Searcher

from orchestrator.dispatcher import Assignment, Dispatcher
from orchestrator.environment import environment
from orchestrator.halving import Halving
from trainables.task import Task
from trainables.trainable import OUTCOME, WORK, PruningTrainable

_RETRIES = 2  # After a worker's death. An exception in a trial is a result, and is not retried.


class _Unsaved:
    """Tune pickles its parts to restore them. We resume from the ledger instead."""

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).touch()


class CellSearcher(_Unsaved, Searcher):
    def __init__(self, dispatcher: Dispatcher, slots: int) -> None:
        super().__init__()
        self.assignments: dict[str, Assignment] = {}
        self._dispatcher, self._slots = dispatcher, slots
        self._unstarted: list[Assignment] = []
        self._offered_twice: set[Assignment] = set()

    def suggest(self, trial_id: str) -> Any:
        # No queue beyond the free slots: settings chosen early would miss the latest results.
        if len(self.assignments) < self._slots and (
            assignment := self._unstarted.pop() if self._unstarted else self._dispatcher.assign()
        ):
            self.assignments[trial_id] = assignment
            return {WORK: assignment.work}
        return None if self.assignments else Searcher.FINISHED

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        self._dispatcher.report(self.assignments[trial_id], result[OUTCOME])

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        assignment = self.assignments.pop(trial_id)
        if error and not assignment.outcome.history and assignment not in self._offered_twice:
            # Tune does not retry a trial that it handed to a reused worker which had just died.
            self._offered_twice.add(assignment)
            self._unstarted.append(assignment)
            return
        if error or result is None:
            reason = "its worker kept dying, perhaps for lack of memory. See logs/study.log."
            outcome = replace(assignment.outcome, status="failed", message=reason)
        elif (outcome := result[OUTCOME]).status == "running":
            last = outcome.history[-1]
            reason = f"behind its cell's median after epoch {last.number} of {last.phase}."
            outcome = replace(outcome, status="stopped", message=reason)
        self._dispatcher.report(assignment, outcome)


class CellScheduler(_Unsaved, FIFOScheduler):
    def __init__(self, searcher: CellSearcher, halving: Halving) -> None:
        super().__init__()
        self._searcher, self._halving = searcher, halving

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        row = self._searcher.assignments[trial.trial_id].row
        stop = row is not None and self._halving.should_stop(row, result[OUTCOME].history[-1])
        return TrialScheduler.STOP if stop else TrialScheduler.CONTINUE


def run_tuner(task: Task, dispatcher: Dispatcher, halving: Halving | None, slots: int, scratch: Path) -> None:
    study = task.study
    searcher = CellSearcher(dispatcher, slots)
    trainable = tune.with_parameters(PruningTrainable, task=task, home=str(Path.home()))
    with environment(
        TUNE_MAX_PENDING_TRIALS_PG=str(slots),  # Or Tune starts the actors one by one.
        TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1",
        TUNE_DISABLE_SIGINT_HANDLER="1",
        TUNE_GLOBAL_CHECKPOINT_S="1000000",
    ):
        tune.Tuner(
            tune.with_resources(trainable, {"cpu": study.resources.cpu}),
            tune_config=tune.TuneConfig(
                search_alg=searcher,
                scheduler=CellScheduler(searcher, halving) if halving else None,
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="tune",
                storage_path=str(scratch),
                verbose=0,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                failure_config=tune.FailureConfig(max_failures=_RETRIES),
            ),
        ).fit()
