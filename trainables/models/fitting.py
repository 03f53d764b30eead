"""Fitting a study's model, data and task together. The data's notes say what was changed."""

from dataclasses import replace
from pathlib import Path

from torch import nn

from search_spaces.architectures import FactorySpec, ZooSpec
from search_spaces.errors import InputError, counted
from search_spaces.metrics import CLASSIFICATION, METRICS, REGRESSION
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers import weighted_layers
from trainables.models import zoo
from trainables.models.architecture import Architecture, written_inputs
from trainables.models.inputs import first_form_that_works, normalized_for
from trainables.models.origin import Origin, content_hash, own_weights
from trainables.models.outputs import best_reading, classification_for, regressions_for
from trainables.models.own import find_heads, output_width
from trainables.models.weights import Weights, match_weights, read_weights
from trainables.nested import leaves
from trainables.objectives.base import TaskObjective
from trainables.objectives.own import OwnObjective
from trainables.user_code import UserCode


def fit_together(study: Study, data: Dataset) -> tuple[Origin, Dataset, TaskObjective]:
    """The model for this data, the data as this model wants it, and the task for both."""
    own = None if study.task in METRICS else OwnObjective(UserCode.find(study.task, "task"))
    fit = _Fit(study, data, own)
    if own is None:
        fit.fit_the_head()
    origin = fit.with_weights()
    model = origin.model(0)
    data, objective = fit.objective_for(model, trained=f"{fit.head}.weight" in origin.weights)
    return replace(origin, content=content_hash(origin, model)), data, objective


class _Fit:
    def __init__(self, study: Study, data: Dataset, own: OwnObjective | None) -> None:
        self._study, self._own, spec = study, own, study.model
        self._code = UserCode.find(spec.factory, "model.factory") if isinstance(spec, FactorySpec) else None
        if data.has_several_inputs and self._code is None:
            raise InputError(
                f"model: {spec.name} takes one tensor, and the data gives several. Use a `factory`."
            )
        self._outputs = (
            (own and own.given.outputs) or data.classes or leaves(data.example_batch()[1])[0][0].numel()
        )
        self._model, self._data = first_form_that_works(
            data, lambda form: Origin(self._built_for(form)).model(0)
        )
        self._architecture = self._built_for(self._data)
        self.head = next(iter(find_heads(self._model, self._data.example())), None)
        self._resized: list[str] = []  # The layers that start at random, whatever weights there are.
        self._published: zoo.ChannelValues | None = None
        self._notes = list(self._data.notes)

    def fit_the_head(self) -> None:
        width = output_width(self._model, self._data.example())
        if width == self._outputs or (width == 1 and self._takes_one_logit):
            return
        self._architecture = replace(self._architecture, resized_head=self.head)
        self._model = Origin(self._architecture).model(0)
        if self.head is None or output_width(self._model, self._data.example()) != self._outputs:
            raise InputError(
                f"model: it has {width} outputs, the data has {self._wanted}, and no last layer can be "
                "resized. Build it for the data."
            )
        self._resized = [self.head]

    def with_weights(self) -> Origin:
        spec, weights = self._study.model, {}
        if spec.weights:
            weights = self._matched(read_weights(Path(spec.weights)))
        elif isinstance(spec, ZooSpec) and spec.pretrained:
            found, stem = (
                zoo.pretrained(spec, self._data.input_shape),
                next(iter(weighted_layers(self._model))),
            )
            weights, self._resized = match_weights(found.weights, self._model, [stem, self.head or stem])
            self._published = found.normalization
        for layer in self._resized:
            what = self._wanted if layer == self.head else "channels"
            self._notes.append(f"The layer {layer} was resized to the data's {what}, and starts at random.")
        origin = Origin(self._architecture, weights, code=self._code)
        if self._code and not weights:
            origin = self._with_the_factorys_weights(origin)
        if self._study.train.epochs == 0 and self._resized:
            otherwise = ", or list all the model's classes in data.classes" * bool(self._data.classes)
            raise InputError(
                f"train.epochs: the layer {self._resized[0]} does not fit the data's {self._wanted} or its "
                f"channels, so it needs training. Use at least 1 epoch{otherwise}."
            )
        return origin

    def objective_for(self, model: nn.Module, trained: bool) -> tuple[Dataset, TaskObjective]:
        study, metric = self._study, str(self._study.metric)
        candidates: list[TaskObjective]
        if self._own:
            self._own.require_fit(model, self._data)
            candidates = [self._own]
        elif study.task == REGRESSION:
            regressions = regressions_for(model, self._data, metric, trained and not self._resized)
            regressions[0].require_fit(self._data)
            candidates, self._notes = [*regressions], self._notes + regressions[0].notes
        else:
            classification, notes = classification_for(model, self._data, metric)
            classification.require_fit(self._data)
            candidates, self._notes = [classification], self._notes + notes

        data = replace(self._data, notes=tuple(self._notes))
        if self._published or study.model.weights or study.train.epochs == 0:
            data = normalized_for(
                model, [] if self._resized else candidates, self._published, data, study.data
            )
        return best_reading(model, candidates, data)

    @property
    def _wanted(self) -> str:
        return f"{self._outputs} classes" if self._data.classes else counted(self._outputs, "target")

    @property
    def _takes_one_logit(self) -> bool:
        """Format 1 gave such a model a second output and trained it, and its studies go on like that."""
        study = self._study
        binary = study.task == CLASSIFICATION and self._outputs == 2
        return binary and (study.format > 1 or study.train.epochs == 0)

    def _built_for(self, data: Dataset) -> Architecture:
        own_task, several = self._own is not None, written_inputs(data.example())
        return Architecture(
            self._study.model, data.input_shape, self._outputs, self._code, None, own_task, several
        )

    def _matched(self, stored: Weights) -> Weights:
        resizable = [self.head] if self.head and not self._own else []
        weights, self._resized = match_weights(stored, self._model, resizable)
        if self._resized and self._takes_one_logit:  # The weights say whether there is one logit or two.
            for outputs in (1, 2):
                other = replace(self._architecture, outputs=outputs, resized_head=self.head)
                fitting, resized = match_weights(stored, Origin(other).model(0), resizable)
                if not resized:
                    self._architecture, self._resized, weights = other, [], fitting
        return weights

    def _with_the_factorys_weights(self, origin: Origin) -> Origin:
        weights = own_weights(origin)
        loaded = [
            f"{name}.weight" in weights for name in weighted_layers(self._model) if name not in self._resized
        ]
        if any(loaded) and (published := getattr(self._model, "pretrained_cfg", None)):  # It calls timm.
            self._published = published["mean"], published["std"]
        if self._study.train.epochs == 0 and not all(loaded):
            raise InputError(
                "train.epochs: the factory's model is untrained. Give model.weights, or at least 1 epoch."
            )
        return replace(origin, weights=weights)
