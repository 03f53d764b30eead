"""All that we use of Ray and Tune without a public name.

pyproject.toml caps Ray at the tested minor version. tests/orchestrator/test_ray_internals.py names whatever
an upgrade has changed.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ray
from ray._private import ray_constants, services
from ray._private.accelerators import get_accelerator_manager_for_resource
from ray._private.node import Node
from ray._private.utils import get_num_cpus
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]
from ray.air.execution._internal.actor_manager import RayActorManager
from ray.exceptions import NodeDiedError, OutOfMemoryError, RayActorError, WorkerCrashedError
from ray.tune.execution.tune_controller import TuneController
from ray.tune.experiment import Trial

IDLE_SERVICES = ("start_api_server", "start_monitor")
# Tune's workers need an environment of their own, so those started ahead would never be used.
NO_PRESTART = {"enable_worker_prestart": False, "prestart_worker_first_driver": False}


def local_cpus() -> int:
    """What a Ray would find here, without the seconds that starting one takes."""
    return int(get_num_cpus())


def local_gpus() -> tuple[str | None, list[str]]:
    """The variable that hides GPUs from a process, and the ids of those that a Ray would find."""
    if not (manager := get_accelerator_manager_for_resource("GPU")):
        return None, []
    visible, present = (
        manager.get_current_process_visible_accelerator_ids(),
        manager.get_current_node_num_accelerators(),
    )
    ids = [*map(str, range(present))] if visible is None else visible[:present]
    return manager.get_visible_accelerator_ids_env_var(), ids


def forget_token() -> None:
    """Ray caches its authentication token, and each of our starts makes a new one."""
    AuthenticationTokenLoader.instance().reset_cache()


def latest_cluster_address() -> str:
    """What the address `auto` stands for."""
    with _clusters_allowed(_as_the_environment_says()):
        return str(services.canonicalize_bootstrap_address("auto"))


def start_one_node(cpus: int, runtime_env: dict[str, Any] | None) -> None:
    """On loopback."""
    with _clusters_allowed(False), _without_idle_services():
        ray.init(
            "local",
            num_cpus=cpus,
            include_dashboard=False,
            configure_logging=False,
            runtime_env=runtime_env,
            _system_config={**NO_PRESTART},
        )


def join_cluster(address: str, runtime_env: dict[str, Any] | None) -> None:
    with _clusters_allowed(_as_the_environment_says()):
        ray.init(address, configure_logging=False, runtime_env=runtime_env)


def _as_the_environment_says() -> bool:
    asked = os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", str(sys.platform == "linux"))
    return asked.lower() in ("1", "true")


@contextmanager
def _clusters_allowed(allowed: bool) -> Iterator[None]:
    """Ray read this from the environment on import, which may have been long ago."""
    before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, allowed
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before


@contextmanager
def _without_idle_services() -> Iterator[None]:
    """Ray waits seconds for a dashboard that is switched off, and starts an autoscaler for one machine."""
    starters = {name: vars(Node)[name] for name in IDLE_SERVICES}
    for name in starters:
        setattr(Node, name, lambda *_, **__: None)
    try:
        yield
    finally:
        for name, starter in starters.items():
            setattr(Node, name, starter)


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
