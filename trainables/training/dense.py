"""Training the unpruned model. Its last epoch is stored, and any earlier ones that the methods need."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

from torch import nn

from search_spaces.sections.recipe import Recipe
from trainables.layers.copying import load_into
from trainables.outcome import Epoch, Spent
from trainables.task import Task
from trainables.training.forecast import Forecast
from trainables.training.stages import Stage, StageWriter, TrainingRun, fetch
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
        return self.train(task, writer, [*task.conditions.earlier_epochs, self.recipe(task).epochs])

    def forecast(self, task: Task) -> Forecast:
        recipe = self.recipe(task)
        kept = min(recipe.epochs, 1 + len(task.conditions.earlier_epochs))
        optimizer_states = int(recipe.momentum > 0) if recipe.optimizer == "sgd" else 2
        return Forecast(recipe.epochs, stored_bytes=4 * task.dense_params * kept * (1 + optimizer_states))

    def train(self, task: Task, writer: StageWriter, kept: Collection[int]) -> Iterator[Epoch]:
        """Train from the initial weights. The weights and optimiser of the `kept` epochs go into `writer`."""
        start = self.after(0, task)
        trainer = Trainer(start.model, start.rest, task, self.seed)

        def keep(epoch: Epoch) -> None:
            if epoch.number in kept:
                writer.put(f"weights-{epoch.number}", start.model.state_dict())
                writer.put(f"optimizer-{epoch.number}", trainer.state()["optimizer"])

        return writer.train(trainer, keep)

    def after(self, epochs: int, task: Task) -> DenseState:
        model, state, spent = task.initial_model(self.seed), {}, Spent()
        if epochs > 0:
            stored = run = fetch(self, task)
            if f"weights-{epochs}" not in run:
                wanted = sorted({epochs, *task.conditions.earlier_epochs})
                stored = fetch(DenseReplay(self.seed, self, tuple(wanted)), task)
            load_into(model, stored.get(f"weights-{epochs}"))
            state = stored.get(f"optimizer-{epochs}")
            spent = Spent.on(run.history()[:epochs])
        return DenseState(
            model, Segment("train", self.recipe(task), epochs_done=epochs, optimizer_state=state), spent
        )

    def final(self, task: Task) -> DenseState:
        return self.after(self.recipe(task).epochs, task)

    def model(self, task: Task, epoch: int | None = None) -> nn.Module:
        return (self.final(task) if epoch is None else self.after(epoch, task)).model

    def view(self, task: Task, epoch: int | None = None) -> nn.Module:
        return self.model(task, epoch) if self.recipe(task).epochs else task.initial_view(self.seed)


@dataclass(frozen=True)
class ExtraEpoch(DenseRun):
    """One more epoch on weights that came trained, for a method that must watch them move."""

    title: ClassVar[str] = "one extra epoch"

    def recipe(self, task: Task) -> Recipe:
        return task.conditions.train.lasting(1)


@dataclass(frozen=True)
class DenseReplay(Stage):
    """Epochs that a cached run did not keep, since its study had other methods. The run itself stays."""

    title: ClassVar[str] = "earlier epochs"

    run: DenseRun
    epochs: tuple[int, ...]

    def needs(self) -> list[Stage]:
        return [self.run]

    def compute(self, task: Task, writer: StageWriter) -> Iterator[Epoch]:
        return islice(self.run.train(task, writer, self.epochs), max(self.epochs))

    def __str__(self) -> str:
        return f"{self.title} of {self.run}"
