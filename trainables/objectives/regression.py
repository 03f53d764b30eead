"""Regression, of one target or several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.errors import InputError
from search_spaces.sections.metrics import METRICS, REGRESSION, Metric
from trainables.data.dataset import Dataset, Split
from trainables.objectives.base import OutputScale, Scores, TaskObjective, noise_like
from trainables.objectives.contributions import to_regression
from trainables.runtime.devices import sent

_LIBRARY_NAMES = {"rmse": "root_mean_squared_error", "mae": "mean_absolute_error", "r2": "r2_score"}
_UNLIKE_SPREADS = 10


@dataclass(frozen=True)
class Regression(TaskObjective):
    """The mean squared error, with each target in units of its standard deviation in the training data.

    So one learning rate suits targets of any size. Scores are in the targets' own units.
    """

    metric: Metric
    names: tuple[str, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    standardised: bool = True  # Whether the model gives (y - mean) / std, or y itself.
    starts_at_the_minimum: bool = False

    @classmethod
    def of(cls, metric: Metric | None, data: Dataset) -> "Regression":
        """The task for this data. Its default metric is RMSE, or R² where one target would drown another."""
        targets, names = np.asarray(data.train.targets), data.target_names
        mean, std = targets.mean(axis=0, dtype=np.float64), targets.std(axis=0, dtype=np.float64)
        if (constant := np.ptp(targets, axis=0) == 0).any():
            raise InputError(
                f"data: the target {names[constant.argmax()]} is the same in every training sample, so there "
                "is nothing to predict. Check that it is the right column."
            )
        if metric is None:
            suits_r2 = _are_unlike(std.tolist()) and not _constant_split(data)
            metric = METRICS[REGRESSION]["r2" if suits_r2 else "rmse"]
        if metric.name != "r2":
            metric = replace(metric, unit=names[0] if len(names) == 1 else "the targets")
        return cls(metric, names, tuple(mean.tolist()), tuple(std.tolist()))

    @property
    def output_meaning(self) -> str:
        return "one value for each target, in the target's own units"

    @property
    def identity(self) -> Any:
        return [self.metric.name, self.standardised]

    @property
    def output_scale(self) -> OutputScale | None:
        return (list(self.mean), list(self.std)) if self.standardised else None

    @property
    def for_small_samples(self) -> TaskObjective:
        return replace(self, metric=METRICS[REGRESSION]["rmse"])

    @property
    def notes(self) -> list[str]:
        if not _are_unlike(self.std):
            return []
        widest = self.names[self.std.index(max(self.std))]
        if self.metric.name == "r2":
            return [f"{widest} varies far more than another target, and R² weighs the targets alike."]
        return [
            f"The score is the mean of each target's {self.metric.title}, and {widest} varies far more than "
            "another, so it decides the ranking. `metric: r2` weighs the targets alike."
        ]

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        mean, std = _beside(targets, self.mean), _beside(targets, self.std)
        outputs = outputs.reshape(targets.shape)
        errors = outputs - (targets - mean) / std if self.standardised else (outputs - targets) / std
        return errors.square().mean()

    def divergence(self, outputs: Tensor, teacher: Tensor, temperature: float) -> Tensor:
        return self._in_deviations(outputs - teacher).square().mean()

    def label_free_loss(self, outputs: Tensor, generator: torch.Generator, temperature: float = 1) -> Tensor:
        scaled = self._in_deviations(outputs)
        return (scaled * noise_like(scaled, generator)).sum()

    def _in_deviations(self, outputs: Tensor) -> Tensor:
        columns = outputs.reshape(-1, len(self.names))
        return columns if self.standardised else columns / _beside(columns, self.std)

    def predict(self, outputs: Tensor, targets: Tensor) -> Tensor:
        values = outputs.reshape(-1, len(self.names)).cpu().double()
        return (
            values * values.new_tensor(self.std) + values.new_tensor(self.mean)
            if self.standardised
            else values
        )

    def scores(self, predictions: Tensor, targets: Tensor) -> Scores:
        from sklearn import metrics

        score = getattr(metrics, _LIBRARY_NAMES[self.metric.name])
        each = score(
            targets.to(torch.float64).numpy(), predictions.numpy(), multioutput="raw_values"
        ).tolist()
        by_target = {f"score.{name}": value for name, value in zip(self.names, each, strict=True)}
        return {"score": float(np.mean(each))} | (by_target if len(each) > 1 else {})

    def contributions(self, predictions: Tensor, targets: Tensor) -> np.ndarray:
        columns = zip(
            predictions.numpy().T, targets.double().reshape(predictions.shape).numpy().T, strict=True
        )
        return np.mean([to_regression(self.metric.name, *pair) for pair in columns], axis=0)

    def constant_score(self, model: nn.Module, split: Split) -> float:
        """The score of always giving each target's mean or, for MAE, its median."""
        targets = torch.tensor(np.asarray(split.targets)).double()
        best = targets.median(dim=0).values if self.metric.name == "mae" else targets.mean(dim=0)
        return self.scores(best.expand_as(targets), targets)["score"]

    def require_fit(self, data: Dataset) -> None:
        if self.metric.name == "r2" and (name := _constant_split(data)):
            raise InputError(
                f"metric: r2 needs targets that vary, and one is constant in the {name} split. "
                "Add samples, or use rmse."
            )


def _are_unlike(spreads: Sequence[float]) -> bool:
    return max(spreads) >= _UNLIKE_SPREADS * min(spreads)


def _constant_split(data: Dataset) -> str | None:
    """The name of a split that judges, and in which some target does not vary."""
    spreads = {name: np.ptp(np.asarray(data.splits[name].targets), axis=0) for name in ("val", "test")}
    return next((name for name, spread in spreads.items() if (spread == 0).any()), None)


def _beside(tensor: Tensor, values: tuple[float, ...]) -> Tensor:
    return sent(torch.tensor(values, dtype=tensor.dtype), tensor.device)
