"""Classification, from a score for each class or from one logit."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from search_spaces.errors import InputError
from search_spaces.sections.metrics import ACCURACY, Metric
from trainables.data.dataset import Dataset, Split
from trainables.objectives.base import Scores, TaskObjective, noise_like
from trainables.objectives.contributions import to_auc, to_balanced_accuracy, to_f1
from trainables.objectives.last_activation import (
    SIGMOIDS,
    SOFTMAXES,
    LastActivation,
    logits_of_column,
    logits_of_rows,
)
from trainables.runtime.batches import Inputs

# What a model gives: a value for each class or, for two classes, one logit or one probability.
OutputForm = Literal["logits", "probabilities", "log-probabilities", "logit", "probability"]

_TOP = 5
_ACTIVATIONS = {"probabilities": SOFTMAXES, "log-probabilities": SOFTMAXES, "probability": SIGMOIDS}


@dataclass(frozen=True)
class Classification(TaskObjective):
    """A classifier's task, with cross-entropy as its loss. A single logit z counts as the scores (0, z)."""

    metric: Metric
    classes: tuple[str, ...]
    form: OutputForm = "logits"

    @property
    def output_meaning(self) -> str:
        if self.form == "logits":
            return "logits: one score for each class"
        if not self._has_one_output:
            return f"{self.form}: one for each class"
        return (
            f"one {self.form}: above {0 if self.form == 'logit' else 0.5} for the class {self.classes[1]!r}"
        )

    @property
    def identity(self) -> Any:
        return [self.metric.name, self.form]

    @property
    def for_small_samples(self) -> TaskObjective:
        return replace(self, metric=ACCURACY)

    @property
    def _has_one_output(self) -> bool:
        return self.form in ("logit", "probability")

    def call(self, model: nn.Module, inputs: Inputs, targets: Tensor) -> Tensor:
        """Run the model. If it ends in a softmax or a sigmoid, the result is the class scores before that."""
        if self.form not in _ACTIVATIONS:
            return super().call(model, inputs, targets)
        with LastActivation(_ACTIVATIONS[self.form]) as last:
            outputs = super().call(model, inputs, targets)
        logits, is_behind = last.logits_behind(outputs)
        # The branch that is not taken gets a constant, since zero times an infinite derivative is NaN.
        otherwise = self.class_scores(torch.where(is_behind, 0.5, outputs))
        return torch.where(is_behind, _beside_zero(logits) if self._has_one_output else logits, otherwise)

    def class_scores(self, outputs: Tensor) -> Tensor:
        """The logit of each class, from the model's own outputs or from the result of `call`."""
        if self._has_one_output and outputs.shape[1:] != (2,):
            return _beside_zero(outputs if self.form == "logit" else logits_of_column(outputs))
        return logits_of_rows(outputs) if self.form == "probabilities" else outputs

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return functional.cross_entropy(self.class_scores(outputs), targets)

    def divergence(self, outputs: Tensor, teacher: Tensor, temperature: float) -> Tensor:
        """Hinton et al.'s distillation loss. The factor T² keeps its gradient as large at any temperature."""
        own, wanted = (
            (self.class_scores(each) / temperature).log_softmax(dim=1) for each in (outputs, teacher)
        )
        return temperature**2 * functional.kl_div(own, wanted, reduction="batchmean", log_target=True)

    def label_free_loss(self, outputs: Tensor, generator: torch.Generator, temperature: float = 1) -> Tensor:
        """A loss whose gradient has the covariance of cross-entropy's, at a label drawn from the prediction.

        A drawn label would give most samples almost no gradient, and a few a large one.
        """
        logs = (self.class_scores(outputs) / temperature).log_softmax(dim=1)
        return (logs * (logs.detach() / 2).exp() * noise_like(logs, generator)).sum()

    def predict(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each sample's class, and what the metric needs beside it. Only AUC needs every class's score."""
        scores = self.class_scores(outputs)
        if self.metric.name == "top5":  # Ties fall as in scikit-learn: to the later class.
            best = scores.argsort(dim=1, stable=True)[:, -_TOP:]
            return scores.argmax(dim=1), (best == targets[:, None]).any(dim=1)
        return scores.argmax(dim=1), scores if self.metric.name == "auc" else None

    def scores(self, predictions: tuple[Tensor, Tensor], targets: Tensor) -> Scores:
        (predicted, details), true = predictions, targets.numpy()
        # Importing scikit-learn for the accuracy would cost every worker of a plain study a second.
        accuracy = float(np.mean(predicted.numpy() == true))
        score = accuracy if self.metric == ACCURACY else self._score(predicted.numpy(), details, true)
        return {"score": float(score), "accuracy": accuracy}

    def contributions(self, predictions: tuple[Tensor, Tensor], targets: Tensor) -> np.ndarray:
        predicted, details, true = predictions[0].numpy(), predictions[1], targets.numpy()
        name = self.metric.name
        if name == "balanced_accuracy":
            return to_balanced_accuracy(predicted, true)
        if name == "top5":
            return details.numpy()
        if name == "accuracy":
            return predicted == true
        labels = self._averaged_classes(true)
        if name == "f1":
            each = (to_f1(predicted, true, label) for label in labels)
        else:
            ranked = self._against_the_rest(details)
            each = (to_auc(ranked[:, label], true == label) for label in labels)
        return sum(each, np.zeros(len(true))) / len(labels)

    def constant_score(self, model: nn.Module, split: Split) -> float:
        """The score of always naming the commonest classes or, for the F1 of two classes, the second."""
        targets = torch.tensor(np.asarray(split.targets))
        counts = targets.bincount(minlength=len(self.classes)).float()
        answer = 1 if self.metric.name == "f1" and len(self.classes) == 2 else int(counts.argmax())
        _, details = replace(self, form="logits").predict(counts.expand(len(targets), -1), targets)
        return self.scores((torch.full_like(targets, answer), cast(Tensor, details)), targets)["score"]

    def require_fit(self, data: Dataset) -> None:
        if self.metric.name == "top5" and len(self.classes) <= _TOP:
            raise InputError(
                f"metric: top5 needs more than {_TOP} classes, and with {len(self.classes)} every model "
                "would reach 100%. Use accuracy."
            )
        for name in ("val", "test") if self.metric.name in ("auc", "f1") else ():
            if len(np.unique(np.asarray(data.splits[name].targets))) < 2:
                raise InputError(
                    f"metric: {self.metric.name} needs two classes or more in the {name} split, which has "
                    "one. Add samples, or use accuracy."
                )

    def _score(self, predicted: np.ndarray, details: Tensor, true: np.ndarray) -> float:
        from sklearn import metrics

        name, labels = self.metric.name, self._averaged_classes(true)
        if name == "balanced_accuracy":
            with warnings.catch_warnings(action="ignore"):  # It warns of a class that the split lacks.
                return metrics.balanced_accuracy_score(true, predicted)
        if name == "f1":
            return metrics.f1_score(true, predicted, labels=labels, average="macro", zero_division=0)
        if name == "top5":
            return float(details.numpy().mean())
        return metrics.roc_auc_score(true[:, None] == labels, self._against_the_rest(details)[:, labels])

    def _averaged_classes(self, true: np.ndarray) -> np.ndarray:
        """The classes over which F1 and AUC are averaged. Of two classes, only the second one counts."""
        return np.array([1]) if len(self.classes) == 2 else np.unique(true)

    def _against_the_rest(self, class_scores: Tensor) -> np.ndarray:
        if len(self.classes) == 2:  # A softmax would round the surest samples into ties.
            return (class_scores - class_scores[:, :1]).numpy()
        return class_scores.double().log_softmax(dim=1).numpy()


def _beside_zero(logits: Tensor) -> Tensor:
    column = logits.reshape(-1, 1)
    return torch.cat([torch.zeros_like(column), column], dim=1)
