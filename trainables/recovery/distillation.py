"""`finetune.distill`: a share of the loss is the distance to the dense model's outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch

from trainables.data.streamed import Streamed
from trainables.layers.number_types import widened
from trainables.objectives.base import TaskObjective
from trainables.outcome import Epoch
from trainables.runtime.batches import Outputs, joined, moved_to
from trainables.runtime.devices import sent
from trainables.runtime.nested import leaves, map_leaves
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.forecast import Forecast
from trainables.training.losses import ForwardPass, Term
from trainables.training.stages import Stage, StageWriter, fetch

MOST_STORED_BYTES = 1 << 30  # Where the teacher's outputs take more, it runs in every step.


@dataclass(frozen=True)
class Distillation(Term):
    """The term that turns the loss L into (1 − share) L + share D, where D is the distance to a teacher."""

    objective: TaskObjective
    teacher: Callable[[ForwardPass], Outputs]
    share: float
    temperature: float

    def value(self, done: ForwardPass) -> torch.Tensor:
        with torch.no_grad():
            wanted = self.teacher(done)
        return self.share * (self.objective.divergence(done.outputs, wanted, self.temperature) - done.loss)


@dataclass(frozen=True)
class TeacherOutputs(Stage):
    """The dense model's outputs for every training sample."""

    title: ClassVar[str] = "the teacher's outputs"

    def needs(self) -> list[Stage]:
        return [DenseRun(self.seed)]

    def forecast(self, task: Task) -> Forecast:
        return Forecast(samples=len(task.data.train), stored_bytes=len(task.data.train) * task.output_bytes)

    @torch.no_grad()
    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        teacher = widened(DenseRun(self.seed).model(task).to(task.device))
        outputs = [moved_to(task.objective.call(teacher, *each), "cpu") for each in task.data.train.batches()]
        by_row = leaves(task.data.train.in_row_order(joined(outputs)))
        writer.put("outputs", {str(number): each for number, each in enumerate(by_row)})
        return []


def teacher_stages(task: Task, seed: int) -> list[Stage]:
    if not _has_teacher(task):
        return []
    return [TeacherOutputs(seed) if _can_be_stored(task) else DenseRun(seed)]


def teacher_terms(task: Task, seed: int) -> list[Term]:
    if not _has_teacher(task):
        return []
    recipe, teacher = task.conditions.finetune, (_stored if _can_be_stored(task) else _running)(task, seed)
    return [Distillation(task.objective, teacher, recipe.distill, recipe.temperature)]


def _has_teacher(task: Task) -> bool:
    return task.conditions.finetune.distill > 0 and task.conditions.dense_finetuning.epochs > 0


def _can_be_stored(task: Task) -> bool:
    train = task.data.train
    changes = task.conditions.finetune.augments or (
        isinstance(train.inputs, Streamed) and train.inputs.is_random
    )
    return not changes and task.output_bytes * len(train) <= MOST_STORED_BYTES


def _running(task: Task, seed: int) -> Callable[[ForwardPass], Outputs]:
    teacher = widened(DenseRun(seed).model(task).to(task.device))
    return lambda done: task.objective.call(teacher, done.inputs, done.targets)


def _stored(task: Task, seed: int) -> Callable[[ForwardPass], Outputs]:
    stored = fetch(TeacherOutputs(seed), task).get("outputs")
    with torch.no_grad():
        form = task.objective.call(
            widened(task.initial_view(seed).to(task.device)), *task.data.example_batch()
        )

    def look_up(done: ForwardPass) -> Outputs:
        parts = (stored[str(number)][torch.as_tensor(done.rows)] for number in range(len(stored)))
        return map_leaves(lambda _: sent(next(parts), task.device), form)

    return look_up
