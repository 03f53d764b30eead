"""The objective for a model and its data: the last step of fitting, for a study and for `prune` alike."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import nn

from search_spaces.errors import InputError
from search_spaces.metrics import REGRESSION
from trainables.data.dataset import Dataset
from trainables.models.labels import labelled_by
from trainables.models.outputs import best_reading, classification_for, regressions_for
from trainables.objectives.base import TaskObjective
from trainables.objectives.own import OwnObjective

# Gets the ways in which the outputs may be meant, and gives the data in the scale that suits them.
Normalise = Callable[[Sequence[TaskObjective], Dataset], Dataset]


def fit_objective(
    model: nn.Module,
    data: Dataset,
    task: str | OwnObjective,
    metric: str | None,
    trained: bool,
    normalise: Normalise,
) -> tuple[Dataset, TaskObjective]:
    """`trained` says whether the model's last layer is."""
    if not data.unlabelled:
        data, candidates = _candidates(model, data, task, metric, trained)
        return best_reading(model, candidates, normalise(candidates, data))
    if isinstance(task, OwnObjective):
        raise InputError("data: your objective needs targets. Give each sample as (inputs, targets).")
    data = normalise([], data)
    data = labelled_by(
        model, data, None if task == REGRESSION else classification_for(model, data, metric)[0]
    )
    data, (objective, *_) = _candidates(model, data, task, metric, trained=True)
    if task == REGRESSION and "train" in data.unlabelled:
        objective = replace(objective, starts_at_the_minimum=True)  # type: ignore[type-var]
    return data, objective


def _candidates(
    model: nn.Module, data: Dataset, task: str | OwnObjective, metric: str | None, trained: bool
) -> tuple[Dataset, list[TaskObjective]]:
    if isinstance(task, OwnObjective):
        task.require_fit(model, data)
        return data, [task]
    if task == REGRESSION:
        regressions = regressions_for(model, data, metric, trained)
        regressions[0].require_fit(data)
        return data.with_notes(*regressions[0].notes), [*regressions]
    classification, notes = classification_for(model, data, metric)
    classification.require_fit(data)
    return data.with_notes(*notes), [classification]
