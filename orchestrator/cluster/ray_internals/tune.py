"""Tune's controller and its workers."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
from ray.air.execution._internal.actor_manager import RayActorManager
from ray.exceptions import NodeDiedError, OutOfMemoryError, RayActorError, WorkerCrashedError
from ray.tune.execution.tune_controller import TuneController
from ray.tune.experiment import Trial


class _PatientController(TuneController):
    def _maybe_reuse_cached_actor(self, trial: Trial) -> bool:
        """Keep a trial on its own worker while that starts. Tune would end it for a freed one.

        With trials that are shorter than a worker's imports, a second worker would then never come up.
        """
        own = self._trial_to_actor.get(trial)
        if own and self._actor_manager.is_actor_started(own):
            return trial in self._resetting_trials
        return super()._maybe_reuse_cached_actor(trial)


class _TolerantManager(RayActorManager):
    def _actor_task_failed(self, tracked_actor_task: Any, exception: Exception) -> None:
        """Report each kind of a worker's death as the one that Tune knows. Any other would end the run."""
        if isinstance(exception, OutOfMemoryError | NodeDiedError | WorkerCrashedError):
            exception = RayActorError(error_msg=str(exception))
        super()._actor_task_failed(tracked_actor_task, exception)


class Controller:
    """The few things that we need of Tune's controller, which it hands to a scheduler."""

    def __init__(self, wrapped: Any) -> None:
        self._controller = wrapped._tune_controller
        self._controller.__class__ = _PatientController
        self._controller._actor_manager.__class__ = _TolerantManager
        self._idle_workers = 0

    def keep_idle_workers(self, like: Trial, count: int) -> None:
        """Keep up to `count` idle workers. Tune would end them, and a new one spends seconds on imports."""
        self._controller._actor_cache.increase_max(like.placement_group_factory, count - self._idle_workers)
        self._idle_workers = count

    def forget_finished(self) -> None:
        """Drop the finished trials, which the ledger has. Tune would walk through them all in every turn."""
        controller = self._controller
        ended = (controller._stopped_trials | controller._failed_trials) - controller._trial_to_actor.keys()
        if ended:
            controller._trials[:] = [trial for trial in controller._trials if trial not in ended]
            for name in ("_stopped_trials", "_failed_trials", "_live_trials", "_trials_to_cache"):
                getattr(controller, name).difference_update(ended)

    def end_for_good(self, trial: Trial) -> None:
        """Kill the trial's worker, with no retry. Asking it to stop would wait for the end of its epoch."""
        trial.max_failures = 0
        if worker := trial.temporary_state.ray_actor:
            ray.kill(worker)

    def release_workers(self) -> None:
        """End all workers, which Tune leaves running when it is interrupted."""
        self._controller._actor_manager.cleanup()


def last_error(trial: Trial) -> str:
    """The text of the trial's latest failure. `trial.get_error` looks where Tune has not yet copied it."""
    with suppress(OSError, TypeError):
        return Path(trial.error_file).read_text(errors="replace").rpartition("Failure #")[2]
    return ""
