"""What the training loop, the methods and the measurements know of a task."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.sections.metrics import Metric
from trainables.data.dataset import Split
from trainables.layers.modes import evaluating
from trainables.outcome import Diverged
from trainables.runtime.batches import Inputs, Outputs, Targets, forward, joined, moved_to, sample_count
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.user_code import UserCode

Scores = dict[str, float]  # "score" is the metric's. Each is a column, with val_ or test_ in front.
OutputScale = tuple[list[float], list[float]]  # Each target's mean and standard deviation.


class TaskObjective(ABC):
    """A task's loss and metric, for one model's outputs and one data set's targets."""

    metric: Metric
    code: UserCode | None = None  # The code of the user's own task, if this is one.
    # Whether the targets are the dense model's own outputs, so that its loss has no gradient.
    starts_at_the_minimum = False

    @property
    @abstractmethod
    def output_meaning(self) -> str:
        """What the model's outputs mean, in words for an export's description."""

    @property
    @abstractmethod
    def identity(self) -> Any:
        """What a cached stage depends on, as JSON."""

    def call(self, model: nn.Module, inputs: Inputs, targets: Targets) -> Outputs:
        """Run the model on a batch that has targets. All training, scoring and evaluation call it so."""
        return forward(model, inputs)

    def samples_in(self, inputs: Inputs) -> int:
        """The size of a batch, by which its mean loss counts."""
        return sample_count(inputs)

    @abstractmethod
    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        """The mean loss over one batch."""

    @abstractmethod
    def predict(self, outputs: Outputs, targets: Targets) -> Any:
        """What `scores` needs of one batch's outputs. It is held for a whole split."""

    @abstractmethod
    def scores(self, predictions: Any, targets: Targets) -> Scores:
        """The scores of a whole split, from its joined predictions and targets on the CPU."""

    @abstractmethod
    def contributions(self, predictions: Any, targets: Targets) -> np.ndarray | None:
        """What each sample of a split contributes to its score, or None if that cannot be told."""

    def divergence(self, outputs: Outputs, teacher: Outputs, temperature: float) -> Tensor:
        """How far one batch's outputs are from a teacher's: the squared error, over the teacher's square."""
        pairs = zip(_real(outputs), _real(teacher), strict=False)  # A model may give more while it trains.
        return torch.stack([relative_error(*pair) for pair in pairs]).mean()

    def label_free_loss(self, outputs: Outputs, generator: torch.Generator, temperature: float = 1) -> Tensor:
        """A sum over the batch, with the gradient of a loss at targets drawn around the outputs."""
        return torch.stack([relative_noise(each, generator) for each in _real(outputs)]).sum()

    def class_scores(self, outputs: Outputs) -> Tensor | None:
        """The outputs as one column of scores for each class, or None for a task without classes."""
        return None

    @property
    def output_scale(self) -> OutputScale | None:
        """How to scale the outputs of training into those that a user gets, or None if they are the same."""
        return None

    @property
    def for_small_samples(self) -> "TaskObjective":
        """The same task, with a metric that any few samples can be judged by."""
        return self

    def evaluate(self, model: nn.Module, split: Split) -> Scores:
        """The model's scores on a split. This is the one yardstick that every model is judged by."""
        return self._finite_scores(*self._predictions_of(model, split))

    def evaluate_by_sample(self, model: nn.Module, split: Split) -> tuple[Scores, np.ndarray | None]:
        held = self._predictions_of(model, split)
        return self._finite_scores(*held), self.contributions(*held)

    def constant_score(self, model: nn.Module, split: Split) -> float:
        """The score of an answer that ignores the input. Unless the task knows better, the mean output."""
        with evaluating(model), torch.no_grad():
            sums = [
                map_leaves(lambda each: each.sum(0, keepdim=True), self.call(model, *batch))
                for batch in split.batches()
            ]
        mean = map_leaves(lambda *parts: (torch.stack(parts).sum(0) / len(split)).to(parts[0].dtype), *sums)

        def repeated(count: int) -> Outputs:
            return map_leaves(lambda each: each.repeat_interleave(count, 0), mean)

        answers = ((repeated(self.samples_in(inputs)), targets) for inputs, targets in split.batches())
        return self.judge(answers)["score"]

    def judge(self, batches: Iterable[tuple[Outputs, Targets]]) -> Scores:
        return self._finite_scores(*self._predictions(batches))

    def judge_by_sample(self, batches: Iterable[tuple[Outputs, Targets]]) -> tuple[Scores, np.ndarray | None]:
        held = self._predictions(batches)
        return self._finite_scores(*held), self.contributions(*held)

    def _predictions_of(self, model: nn.Module, split: Split) -> tuple[Any, Targets]:
        with evaluating(model):
            outputs = ((self.call(model, *batch), batch[1]) for batch in split.tracked_batches("scoring"))
            return split.in_row_order(self._predictions(outputs))

    @torch.no_grad()
    def _predictions(self, batches: Iterable[tuple[Outputs, Targets]]) -> tuple[Any, Targets]:
        held = []
        for outputs, targets in batches:
            # argmax would turn NaN into a prediction, and so into a plausible score.
            if not all(tensor.isfinite().all() for tensor in leaves(outputs)):
                raise Diverged("the model's outputs reached NaN or infinity. Try a lower learning rate.")
            held.append(moved_to((self.predict(outputs, targets), targets), "cpu"))
        return joined(held)

    @torch.no_grad()
    def _finite_scores(self, predictions: Any, targets: Targets) -> Scores:
        scores = self.scores(predictions, targets)
        if not math.isfinite(scores["score"]):
            raise Diverged(f"its {self.metric.title} is {scores['score']}, which cannot be ranked.")
        return scores


def relative_error(found: Tensor, wanted: Tensor) -> Tensor:
    """The mean squared error, over the mean square of what is wanted."""
    return (found - wanted).square().mean() / wanted.square().mean().clamp_min(1e-12)


def relative_noise(output: Tensor, generator: torch.Generator) -> Tensor:
    """A sum with random signs, whose gradient weighs an error as `relative_error` does."""
    summed = (output * noise_like(output, generator)).sum()
    return summed / output.detach().norm().clamp_min(1e-12) * len(output) ** 0.5


def noise_like(values: Tensor, generator: torch.Generator) -> Tensor:
    """A random ±1 for each value. It is drawn on the CPU, so that it is the same on any device."""
    return (2 * torch.randint(2, values.shape, generator=generator) - 1).to(values)


def _real(outputs: Outputs) -> list[Tensor]:
    return [each for each in leaves(outputs) if each.is_floating_point() and each.dim()]
