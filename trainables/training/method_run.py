"""Training of the whole model that a method needs before it can prune."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import nn

from trainables.layers.copying import load_into
from trainables.outcome import Epoch
from trainables.task import Task
from trainables.training.stages import StageWriter, TrainingRun, fetch
from trainables.training.trainer import Segment, Trainer


@dataclass(frozen=True)
class MethodRun(TrainingRun):
    """`method_epochs` from the initial weights. Only the last weights are kept."""

    @abstractmethod
    def segment(self, task: Task) -> Segment:
        """How the method trains."""

    def inputs(self, task: Task) -> Any:
        return task.conditions.method_recipe.model_dump()

    def compute(self, task: Task, writer: StageWriter) -> Iterator[Epoch]:
        model = task.initial_model(self.seed)
        yield from writer.train(Trainer(model, self.segment(task), task, self.seed))
        writer.put("weights", model.state_dict())

    def model(self, task: Task, epoch: int | None = None) -> nn.Module:
        model = task.initial_model(self.seed)
        load_into(model, fetch(self, task).get("weights"))
        return model
