"""What a model's outputs mean, and so which objective it is trained and judged by."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION, METRICS, REGRESSION
from trainables.data.classes import suitable_metric
from trainables.data.dataset import Dataset
from trainables.models.adapting.adoption import find_heads, head_outputs, outputs_of
from trainables.models.adapting.inputs import normalized_for, training_merit
from trainables.models.adapting.labels import labelled_by
from trainables.models.loading.weights import ChannelValues
from trainables.objectives.base import TaskObjective
from trainables.objectives.classification import Classification, OutputForm
from trainables.objectives.last_activation import are_distributions
from trainables.objectives.regression import Regression
from trainables.objectives.user_objective import OwnObjective
from trainables.runtime.batches import Inputs


def classification_for(
    model: nn.Module, data: Dataset, metric: str | None
) -> tuple[Classification, list[str]]:
    """The objective for a classifier, and notes for the user. The classes' sizes pick a missing `metric`."""
    outputs, raw = _outputs_and_last_layers(model, data.example())
    form: OutputForm = "logits"
    notes = []
    if outputs.shape[1] == 1:
        within_0_and_1 = bool(outputs.min() >= 0 and outputs.max() <= 1)
        squashed = within_0_and_1 if raw is None else torch.allclose(outputs, raw.sigmoid())
        form = "probability" if squashed else "logit"
        notes.append(f"The model's one output is taken as the {form} of the class {data.class_names[1]!r}.")
    elif are_distributions(outputs):
        form = "probabilities"
    elif are_distributions(outputs.exp()):
        form = "log-probabilities"
    if metric == "f1" and data.classes == 2:
        notes.append(f"F1 is that of the class {data.class_names[1]!r}. data.classes sets another order.")
    ranking = METRICS[CLASSIFICATION][metric] if metric else suitable_metric(data)
    return Classification(ranking, data.class_names, form), notes


def _regressions_for(model: nn.Module, data: Dataset, metric: str | None, trained: bool) -> list[Regression]:
    """An objective for each unit that the outputs may be in. For trained weights, only the error tells."""
    standardised = Regression.of(METRICS[REGRESSION][metric] if metric else None, data)
    in_own_units = replace(standardised, standardised=False)
    if trained:
        return [in_own_units, standardised]
    outputs, raw = _outputs_and_last_layers(model, data.example())
    # A last ReLU, sigmoid or rescaling was written for the targets as they are, and may never go below 0.
    return [standardised if raw is None or torch.allclose(outputs, raw) else in_own_units]


def _outputs_and_last_layers(model: nn.Module, example: Inputs) -> tuple[Tensor, Tensor | None]:
    """The model's outputs and its last layer's, as rows. The second is None if their sizes differ."""
    outputs, heads = outputs_of(model, example), find_heads(model, example)
    outputs = outputs.reshape(len(outputs), -1)
    raw = head_outputs(model, heads[0], example) if heads else None
    return outputs, raw.reshape(outputs.shape) if raw is not None and raw.numel() == outputs.numel() else None


def fit_objective(
    model: nn.Module,
    data: Dataset,
    task: str | OwnObjective,
    *,
    metric: str | None = None,
    trained: bool = True,
    resized: bool = False,
    spec: DataSpec | None = None,
    published: ChannelValues | None = None,
) -> tuple[Dataset, TaskObjective]:
    """The objective for the model's outputs, and the data with every target and in the scale that suits it.

    `trained` says whether the last layer is trained, and `resized` whether a layer was drawn anew, so that
    the outputs mean nothing yet. `spec` and `published` are those of `normalized_for`.
    """
    if not data.unlabelled:
        data, candidates = _candidates(model, data, task, metric, trained)
        data = normalized_for(model, [] if resized else candidates, published, data, spec)
        return _best_reading(model, candidates, data)
    if isinstance(task, OwnObjective):
        raise InputError("data: your objective needs targets. Give each sample as (inputs, targets).")
    data = normalized_for(model, [], published, data, spec)
    data = labelled_by(
        model, data, None if task == REGRESSION else classification_for(model, data, metric)[0]
    )
    data, (objective, *_) = _candidates(model, data, task, metric, trained=True)
    if task == REGRESSION and "train" in data.unlabelled:
        objective = replace(objective, starts_at_the_minimum=True)  # type: ignore[type-var]
    return data, objective


def _best_reading(
    model: nn.Module, candidates: list[TaskObjective], data: Dataset
) -> tuple[Dataset, TaskObjective]:
    """Choose, of the ways in which a trained model's outputs may be meant, the one that fits the data."""
    if len(candidates) == 1:
        return data, candidates[0]
    objective = max(candidates, key=lambda each: training_merit(model, each, data))
    if objective.output_scale:
        note = "The weights fit standardised targets better than the targets as they are, and are read so."
        data = data.with_notes(note)
    return data, objective


def _candidates(
    model: nn.Module, data: Dataset, task: str | OwnObjective, metric: str | None, trained: bool
) -> tuple[Dataset, list[TaskObjective]]:
    if isinstance(task, OwnObjective):
        task.require_fit(model, data)
        return data, [task]
    if task == REGRESSION:
        regressions = _regressions_for(model, data, metric, trained)
        regressions[0].require_fit(data)
        return data.with_notes(*regressions[0].notes), [*regressions]
    classification, notes = classification_for(model, data, metric)
    classification.require_fit(data)
    return data.with_notes(*notes), [classification]
