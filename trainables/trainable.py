"""The Ray Trainable. One step is one epoch, and one actor serves many trials."""

import math
import os
from typing import Any

import torch
from ray import tune

from trainables.task import Task
from trainables.trial import perform

WORK = "work"
OUTCOME = "outcome"


class PruningTrainable(tune.Trainable):
    def setup(self, config: dict[str, Any], task: Task, home: str) -> None:  # type: ignore[override]
        os.environ["HOME"] = home  # A local Ray is started under a private one, which workers inherit.
        torch.set_num_threads(math.ceil(task.study.resources.cpu))
        self._task = task
        self._steps = perform(config[WORK], task)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self._steps = perform(new_config[WORK], self._task)
        return True

    def step(self) -> dict[str, Any]:
        outcome = next(self._steps)
        return {OUTCOME: outcome, "done": outcome.status != "running"}

    def cleanup(self) -> None:
        self._steps.close()  # Frees a stopped trial's model, and any lock that it holds.
