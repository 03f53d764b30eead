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
        """Tune gives a freed worker to a trial whose own is still starting, and ends that one.

        With trials that are shorter than a worker's imports, a second worker would never come up.
        """
        own = self._trial_to_actor.get(trial)
        if own and self._actor_manager.is_actor_started(own):
            return trial in self._resetting_trials
        return super()._maybe_reuse_cached_actor(trial)


class _TolerantManager(RayActorManager):
    def _actor_task_failed(self, tracked_actor_task: Any, exception: Exception) -> None:
        """Tune knows one error for a worker's death. On any other, it would end the whole run."""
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
        """Tune ends a worker that no queued trial wants, and a new one spends seconds on imports."""
        self._controller._actor_cache.increase_max(like.placement_group_factory, count - self._idle_workers)
        self._idle_workers = count

    def forget_finished(self) -> None:
        """The ledger has them. Tune would hold each for good, and walk through them all in every turn."""
        controller = self._controller
        ended = (controller._stopped_trials | controller._failed_trials) - controller._trial_to_actor.keys()
        if ended:
            controller._trials[:] = [trial for trial in controller._trials if trial not in ended]
            for name in ("_stopped_trials", "_failed_trials", "_live_trials", "_trials_to_cache"):
                getattr(controller, name).difference_update(ended)

    def end_for_good(self, trial: Trial) -> None:
        """In the middle of an epoch, which asking it to stop would wait for."""
        trial.max_failures = 0
        if worker := trial.temporary_state.ray_actor:
            ray.kill(worker)

    def release_workers(self) -> None:
        """Tune leaves them running when it is interrupted."""
        self._controller._actor_manager.cleanup()


def last_error(trial: Trial) -> str:
    """`trial.get_error` looks in the storage folder, where Tune has not yet copied the file."""
    with suppress(OSError, TypeError):
        return Path(trial.error_file).read_text(errors="replace").rpartition("Failure #")[2]
    return ""
