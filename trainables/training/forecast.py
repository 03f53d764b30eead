"""What work will take, for `--dry-run`. Each stage and method counts its own, and `Speeds` prices the counts.

A factor of three is close enough, so only the largest terms are counted.
"""

import operator
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cached_property

import torch

from trainables.data.dataset import Split
from trainables.layers.modes import evaluating
from trainables.layers.number_types import widened
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.losses import Loss
from trainables.training.optimizers import make_optimizer

_SECONDS_A_TIMING = 0.1
_MATRIX = 512


@dataclass(frozen=True)
class Forecast:
    """The work of one stage or trial."""

    epochs: int = 0  # The epochs that it trains and reports.
    extra_epochs: float = 0  # Other work on the training data, as so many epochs of the dense model.
    samples: float = 0  # The samples that pass through the model outside training.
    products: float = 0  # The multiplications in products of large matrices.
    stored_bytes: float = 0
    temporary_bytes: float = 0

    def __add__(self, other: "Forecast") -> "Forecast":
        return Forecast(*map(operator.add, astuple(self), astuple(other)))


class Speeds:
    """How fast this machine trains and runs the dense model. Each is timed when it is first needed."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def seconds(self, work: Forecast) -> float:
        epochs, data = work.epochs + work.extra_epochs, self._task.data
        training = epochs * len(data.train) * self._training_a_sample if epochs else 0
        running = (work.samples + epochs * len(data.val)) * self._running_a_sample
        return training + running + work.products * self._a_product

    @cached_property
    def _training_a_sample(self) -> float:
        recipe, loss = self._task.conditions.train, Loss(self._task.objective)
        (model := widened(self._task.initial_model(seed=0).to(self._task.device))).train()
        optimizer = make_optimizer(model, recipe.model_copy(update={"lr": 0.0}), {})

        def train(sample: Split) -> None:
            for batch in sample.batches(recipe.batch_size):
                loss(model, *batch).backward()
                optimizer.step()
                optimizer.zero_grad()

        return self._per_sample(train)

    @cached_property
    def _running_a_sample(self) -> float:
        model, call = self._task.initial_view(seed=0), self._task.objective.call

        def run(sample: Split) -> None:
            for batch in sample.batches():
                call(model, *batch)

        with evaluating(model), torch.no_grad():
            return self._per_sample(run)

    @cached_property
    def _a_product(self) -> float:
        matrix = torch.ones(_MATRIX, _MATRIX, dtype=torch.float64, device=self._task.device)
        return min(self._timed(torch.mm, matrix, matrix) for _ in range(3)) / _MATRIX**3

    def _per_sample(self, work: Callable[[Split], object]) -> float:
        """Time `work` on ever more training samples, until it takes long enough. The first warm it up."""
        train, generator, count = (
            self._task.data.train,
            seeded_generator(0, "timing"),
            self._task.data.train.fitting(2),
        )
        work(train.sample(count, generator))
        while True:
            sample = train.sample(count := (4 if count > 1 else 2) * count, generator)
            if (seconds := self._timed(work, sample)) >= _SECONDS_A_TIMING or count >= len(train):
                return seconds / len(sample)

    def _timed(self, work: Callable[..., object], *arguments: object) -> float:
        started = time.perf_counter()
        work(*arguments)
        if self._task.device.type == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter() - started
