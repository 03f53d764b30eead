"""The user's own task."""

import inspect
import re
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.errors import InputError
from search_spaces.sections.metrics import Metric
from trainables.data.dataset import Dataset
from trainables.layers.modes import evaluating
from trainables.objectives.base import Scores, TaskObjective
from trainables.objectives.contributions import by_jackknife
from trainables.runtime.batches import Outputs, Targets, as_float64, sample_count
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_generator
from trainables.runtime.user_code import UserCode, blamed_on

_KEY = "task"
_SAMPLES_TO_TRY = 64
_LONGEST_METRIC = 80
# Line breaks, a terminal's control codes, and what neither UTF-8 nor an SVG file can hold.
_NO_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


class Objective(ABC):
    """A task of your own: the loss that trains a model, and the score that ranks it.

    Derive a class from this one, define `loss` and `score`, and name it in the study file as
    `task: my_task.py:MyClass`, or pass it to `prunetune.prune` as `task`. It is built without arguments.

    `outputs` is whatever your model returns, and `targets` are as your data holds them. Each may be a tensor
    of any shape, or tuples and dicts of tensors, with the batch first.
    """

    metric: str = "score"
    """The score's name in tables, plots and MLflow: any text of up to 80 characters."""
    higher_is_better: bool = True
    """False for a score such as an error, where lower is better."""
    percent: bool = False
    """Whether the score is a share from 0 to 1, to be shown in percent."""
    outputs: int | None = None
    """The width of a built-in model's last layer. None: one output for each class or target column."""

    @abstractmethod
    def loss(self, outputs: Any, targets: Any) -> Tensor:
        """The mean loss of one batch, as a tensor with one value. It is called in every training step."""

    def predict(self, outputs: Any) -> Any:
        """What `score` needs of one batch's outputs. Define it to hold less, such as each pixel's class."""
        return outputs

    @abstractmethod
    def score(self, predictions: Any, targets: Any) -> Any:
        """One number for a whole split. Both arguments are on the CPU, with all batches joined."""

    def distillation_loss(self, outputs: Any, teacher_outputs: Any) -> Tensor | None:
        """Define this to say how far a batch's outputs are from the dense model's, for `finetune.distill`.

        Without it, the distance is the squared error relative to the size of the dense model's outputs.
        """
        return None


class OwnObjective(TaskObjective):
    """An `Objective` as the rest of prunetune sees it. A worker gets its `UserCode`, and builds it again."""

    def __init__(self, source: UserCode | type | Objective) -> None:
        self._source = source
        self.code = source if isinstance(source, UserCode) else None
        given = self.given
        title, bounds = _as_title(given.metric), (0, 1) if given.percent else (None, None)
        name = re.sub(r"\W", "_", given.metric)  # MLflow takes few other characters in a key.
        self.metric = Metric(name, title, bool(given.higher_is_better), bool(given.percent), *bounds)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "given"}

    @cached_property
    def given(self) -> Objective:
        found = self.code.load() if self.code else self._source
        if isinstance(found, Objective):
            return found
        if not (isinstance(found, type) and issubclass(found, Objective)) or inspect.isabstract(found):
            raise InputError(
                f"{_KEY}: the class must derive from prunetune.Objective, and define "
                "loss(self, outputs, targets) and score(self, predictions, targets)."
            )
        with blamed_on(_KEY):
            return found()

    @property
    def output_meaning(self) -> str:
        return "as the model's own code returns it"

    @property
    def identity(self) -> Any:
        return self.code and f"{self.code.digest} {self.code.attribute}"

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        is_float64 = any(getattr(each, "dtype", None) == torch.float64 for each in leaves(outputs))
        return self.given.loss(outputs, as_float64(targets) if is_float64 else targets).reshape(())

    def divergence(self, outputs: Outputs, teacher: Outputs, temperature: float) -> Tensor:
        own = self.given.distillation_loss(outputs, teacher)
        return super().divergence(outputs, teacher, temperature) if own is None else own.reshape(())

    def predict(self, outputs: Outputs, targets: Targets) -> Any:
        return self.given.predict(outputs)

    def scores(self, predictions: Any, targets: Targets) -> Scores:
        score = float(self.given.score(predictions, targets))
        if self.metric.percent and (score < 0 or score > 1 + 1e-6):
            raise InputError(f"{_KEY}: with `percent`, score must return a share from 0 to 1, not {score:g}.")
        return {"score": score}

    def contributions(self, predictions: Any, targets: Targets) -> np.ndarray | None:
        def score_of(rows: np.ndarray) -> float:
            return self.scores(*map_leaves(lambda each: each[rows], (predictions, targets)))["score"]

        count = sample_count(targets)
        if any(len(each) != count for each in leaves((predictions, targets))):
            return None  # `predict` gives something other than a row for each sample.
        try:
            found = by_jackknife(score_of, count)
        except Exception:  # A part of the samples may lack a class that the score needs.
            return None
        return found if np.isfinite(found).all() else None

    def require_fit(self, model: nn.Module, data: Dataset) -> None:
        """Try the loss and the score now, so that a fault is one error and not a study of failures."""
        inputs, targets = data.example_batch()
        with blamed_on(_KEY, "its loss fails. "), evaluating(model), torch.enable_grad():
            loss = self.given.loss(self.call(model, inputs, targets), targets)
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
            raise InputError(
                f"{_KEY}: loss must return a tensor with one value, through which gradients flow. "
                "Take the batch's mean, and use neither .item() nor argmax."
            )
        try:
            self.evaluate(model, data.val.sample(_SAMPLES_TO_TRY, seeded_generator(0, "trying the score")))
        except Exception:  # So few samples may lack a class that the score needs.
            with blamed_on(_KEY, "its score fails. "):
                self.evaluate(model, data.val)


def _as_title(metric: Any) -> str:
    """A metric's name as one line of text."""
    if not isinstance(metric, str):
        raise InputError(f'{_KEY}: its `metric` must be a name such as "IoU", not {metric!r:.80}.')
    if not (title := _NO_TEXT.sub(" ", metric).strip()):
        raise InputError(f'{_KEY}: its `metric` is empty. Give the score a name, such as "IoU".')
    if len(metric) > _LONGEST_METRIC:
        raise InputError(
            f"{_KEY}: its `metric` has {len(metric):,} characters. Shorten it to {_LONGEST_METRIC} at most."
        )
    return title
