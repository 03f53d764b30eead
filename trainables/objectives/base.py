"""What the training loop, the methods and the measurements know of a task."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from search_spaces.metrics import Metric
from trainables.batches import Outputs, Targets, forward, joined, moved_to
from trainables.data.dataset import Split
from trainables.layers import evaluating
from trainables.nested import leaves
from trainables.outcome import Diverged
from trainables.user_code import UserCode

Scores = dict[str, float]  # "score" is the metric's. Each is a column, with val_ or test_ in front.
OutputScale = tuple[list[float], list[float]]  # Each target's mean and standard deviation.


class TaskObjective(ABC):
    """A task's loss and metric, for one model's outputs and one data set's targets."""

    metric: Metric
    code: UserCode | None = None  # Of the user's own task.
    # Whether the targets are the dense model's own outputs, so that its loss has no gradient.
    starts_at_the_minimum = False

    @property
    @abstractmethod
    def output_meaning(self) -> str:
        """For an export's description."""

    @property
    @abstractmethod
    def identity(self) -> Any:
        """What a cached stage depends on, as JSON."""

    @abstractmethod
    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        """The mean over one batch."""

    @abstractmethod
    def predict(self, outputs: Outputs) -> Any:
        """What `scores` needs of one batch's outputs. It is held for a whole split."""

    @abstractmethod
    def scores(self, predictions: Any, targets: Targets) -> Scores:
        """Of a whole split, on the CPU."""

    def class_scores(self, outputs: Outputs) -> Tensor | None:
        """One column for each class. None for a task without classes."""
        return None

    @property
    def output_scale(self) -> OutputScale | None:
        """From the outputs in training to those that a user gets, where the two differ."""
        return None

    @property
    def for_small_samples(self) -> "TaskObjective":
        """The same task, with a metric that any few samples can be judged by."""
        return self

    def evaluate(self, model: nn.Module, split: Split) -> Scores:
        """The one yardstick that every model is judged by."""
        with evaluating(model):
            return self.judge((forward(model, inputs), targets) for inputs, targets in split.batches())

    @torch.no_grad()
    def judge(self, batches: Iterable[tuple[Outputs, Targets]]) -> Scores:
        held = []
        for outputs, targets in batches:
            # argmax would turn NaN into a prediction, and so into a plausible score.
            if not all(tensor.isfinite().all() for tensor in leaves(outputs)):
                raise Diverged("the model's outputs reached NaN or infinity. Try a lower learning rate.")
            held.append(moved_to((self.predict(outputs), targets), "cpu"))
        scores = self.scores(*joined(held))
        if not math.isfinite(scores["score"]):
            raise Diverged(f"its {self.metric.title} is {scores['score']}, which cannot be ranked.")
        return scores
