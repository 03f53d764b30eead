"""Training the unpruned model, with a checkpoint after every epoch."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import nn

from search_spaces.recipe import Recipe
from trainables.layers import load_into
from trainables.outcome import Epoch, Spent
from trainables.task import Task
from trainables.training.stages import StageWriter, TrainingRun, fetch
from trainables.training.trainer import Segment, Trainer


@dataclass(frozen=True)
class DenseState:
    """The dense model as it stood after some epoch."""

    model: nn.Module
    rest: Segment  # The remainder of the recipe, as the dense run went on with it.
    spent: Spent


@dataclass(frozen=True)
class DenseRun(TrainingRun):
    """The study's `train` recipe on one seed. A method can start from any of its epochs."""

    title: ClassVar[str] = "dense training"

    def recipe(self, task: Task) -> Recipe:
        return task.conditions.train

    def inputs(self, task: Task) -> Any:
        return self.recipe(task).model_dump()

    def compute(self, task: Task, writer: StageWriter) -> Iterator[Epoch]:
        start = self.after(0, task)
        trainer = Trainer(start.model, start.rest, task, self.seed)

        def keep(epoch: Epoch) -> None:
            writer.put(f"weights-{epoch.number}", start.model.state_dict())
            writer.put(f"optimizer-{epoch.number}", trainer.optimizer.tensors())

        return writer.train(trainer, keep)

    def after(self, epochs: int, task: Task) -> DenseState:
        model, state, spent = task.initial_model(self.seed), {}, Spent()
        if epochs > 0:
            run = fetch(self, task)
            load_into(model, run.get(f"weights-{epochs}"))
            state = run.get(f"optimizer-{epochs}")
            spent = Spent.on(run.history()[:epochs])
        return DenseState(
            model, Segment("train", self.recipe(task), epochs_done=epochs, optimizer_state=state), spent
        )

    def final(self, task: Task) -> DenseState:
        return self.after(self.recipe(task).epochs, task)

    def model(self, task: Task, epoch: int | None = None) -> nn.Module:
        return (self.final(task) if epoch is None else self.after(epoch, task)).model


@dataclass(frozen=True)
class ExtraEpoch(DenseRun):
    """One more epoch on weights that came trained, for a method that must watch them move."""

    title: ClassVar[str] = "one extra epoch"

    def recipe(self, task: Task) -> Recipe:
        return task.conditions.train.lasting(1)
