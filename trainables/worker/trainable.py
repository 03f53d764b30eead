"""The Ray Trainable. One step is one epoch, and one actor serves many trials."""

import gc
import os
import socket
from collections.abc import Generator
from contextlib import suppress
from typing import Any

from ray import tune

from search_spaces.errors import WorkError
from trainables.outcome import Outcome
from trainables.runtime.hardware import is_out_of_memory
from trainables.task import Task
from trainables.trial import note_failure, perform
from trainables.worker.grants import GrantedResources, release_gpu_memory, room_for_data, settle_into
from trainables.worker.node_check import NodeRequirements

WORK, RESOURCES = "work", "resources"
OUTCOME = "outcome"
HALT = "halt"  # Why the study cannot go on. The trial is not to blame, and stays open.


class PruningTrainable(tune.Trainable):
    """Hands each piece of work to `perform`, and passes its outcomes on to the driver."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return tune.PlacementGroupFactory([{"CPU": config[RESOURCES].cpu, "GPU": config[RESOURCES].gpu}])

    def setup(  # type: ignore[override]
        self, config: dict[str, Any], task: Task, requirements: NodeRequirements | None, home: str | None
    ) -> None:
        if home:
            os.environ["HOME"] = home  # A local Ray is started under a private one, which workers inherit.
        gc.freeze()  # The libraries' millions of objects live until the end, so collections can skip them.
        self._given, self._task, self._requirements = task, task, requirements
        self._granted: GrantedResources | None = None
        self._steps = self._perform(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self._steps = self._perform(new_config)
        return True

    def step(self) -> dict[str, Any]:
        try:
            outcome = next(self._steps)
        except WorkError as error:
            return {HALT: str(error), "done": True}
        if done := outcome.status != "running":
            # Tune would clean up only before the worker's next trial. After a CUDA fault that fails, both
            # here and then, and Tune replaces the worker.
            with suppress(RuntimeError):
                self.cleanup()
        return {OUTCOME: outcome, "done": done}

    def cleanup(self) -> None:
        self._steps.close()  # Frees a stopped trial's model, and any lock that it holds.
        release_gpu_memory()

    def _perform(self, config: dict[str, Any]) -> Generator[Outcome, None, None]:
        # The driver could not check a node that joined after the study began.
        if self._granted is None and self._requirements and (problem := self._requirements.unmet()):
            raise WorkError(f"node {socket.gethostname()} {problem}")
        if failure := self._settle(config[RESOURCES]):
            yield failure
        else:
            yield from perform(config[WORK], self._task)

    def _settle(self, granted: GrantedResources) -> Outcome | None:
        """Take up the granted threads and device. Return a failure if the GPU is too full to begin."""
        if granted == self._granted:
            return None
        # The old task is changed in place to free its data on the device, since caches keep that task alive.
        self._task.data, self._granted = self._given.data, None
        try:
            self._task, self._granted = self._given.on(settle_into(granted), room_for_data(granted)), granted
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            note_failure(outcome := Outcome(node=socket.gethostname()), error)
            return outcome
        return None
