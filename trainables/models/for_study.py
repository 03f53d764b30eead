"""Fitting a study's model, data and task together. The data's notes say what was changed."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from torch import nn

from search_spaces.errors import InputError, counted
from search_spaces.sections.metrics import CLASSIFICATION, METRICS, REGRESSION
from search_spaces.sections.model import FactorySpec, HubSpec, ZooSpec
from search_spaces.study import Study
from trainables.data.balance import describe_balance
from trainables.data.classes import only_one_class
from trainables.data.dataset import SPLIT_TITLES, Dataset
from trainables.data.sources.loading import NO_PREPROCESSING, load_data
from trainables.layers.finding import weighted_layers
from trainables.models.adapting.adoption import find_heads, output_width
from trainables.models.adapting.checks import require_finite
from trainables.models.adapting.inputs import first_form_that_works, normalized_for, training_merit
from trainables.models.adapting.labels import (
    matched_by_name,
    named_as,
    names_outputs,
    with_a_class_for_each,
    with_a_target_for_each,
)
from trainables.models.adapting.outputs import fit_objective
from trainables.models.architecture import Architecture, written_inputs
from trainables.models.loading import zoo
from trainables.models.loading.hub import HubModel
from trainables.models.loading.weights import Matched, Weights, match_weights
from trainables.models.loading.weights_file import read_tensors
from trainables.models.origin import Origin, content_hash, own_weights
from trainables.objectives.base import TaskObjective
from trainables.objectives.user_objective import OwnObjective
from trainables.runtime.nested import leaves
from trainables.runtime.user_code import UserCode
from trainables.storage.buckets import largest_file

_MOSTLY_RIGHT = 0.5


def load_study_data(study: Study, say: Callable[[str], None] = lambda _: None) -> Dataset:
    """Texts and image files are read as a Hugging Face model wants them, and split to suit any weights."""
    hub = _hub_model(study, reads_text=bool(study.data.text)) if not study.data.factory else None
    models_own = hub.preprocessing(study.data) if hub else NO_PREPROCESSING
    load = partial(
        load_data,
        study.data,
        study.task,
        say,
        models_own=models_own,
        largest_file=largest_file(study.storage),
    )
    data = load(trained=study.context.has_weights)
    may_load_weights = isinstance(study.model, FactorySpec) and not study.context.has_weights
    could_be_fairer = study.data.val_fraction is None and len(data.cut_from_training) == 1
    if may_load_weights and could_be_fairer and _Fit(study, data, None).trained_outputs():
        return load(trained=True)
    return data


def fit_together(study: Study, data: Dataset) -> tuple[Origin, Dataset, TaskObjective]:
    """The model for this data, the data as this model wants it, and the task for both."""
    hub = _hub_model(study, reads_text=isinstance(example := data.example(), dict) and "input_ids" in example)
    if hub and study.task == CLASSIFICATION and not study.model.weights:
        must = study.train.epochs == 0 and not study.data.classes and len(hub.config.labels) > 1
        data = matched_by_name(data, hub.config.labels, must)
    fit = _Fit(study, data, hub)
    if (whole_head := _for_the_trained_head(study, data, fit)) is not None:
        origin, fitted, objective = _Fit(study, whole_head, hub).finish()
        # Labels from 0 to 9 may well be new classes, for a pretrained model that is to be trained on them.
        certain = data.unlabelled or study.train.epochs == 0 or whole_head.class_names[-1] in data.class_names
        if certain or training_merit(origin.model(0), objective, fitted) > _MOSTLY_RIGHT:
            return origin, fitted, objective
    if data.classes == 1:
        raise only_one_class(data.class_names[0])
    return fit.finish()


def content_as_written(study: Study, data: Dataset) -> str:
    """The hash of the user's model before its computed weights are made plain, which format 1 stored."""
    return _Fit(study, data, None, plain_weights=False).finish()[0].content


def _hub_model(study: Study, reads_text: bool) -> HubModel | None:
    return HubModel.open(study.model, reads_text) if isinstance(study.model, HubSpec) else None


def _for_the_trained_head(study: Study, data: Dataset, fit: "_Fit") -> Dataset | None:
    """The data with a class or a target for each output of the trained weights, if it has fewer."""
    if study.task == REGRESSION and data.unlabelled and (outputs := fit.trained_outputs()):
        return with_a_target_for_each(data, outputs)
    new_head = study.train.epochs > 0 and (study.model.last_layer == "per_class" or bool(study.data.name))
    if study.task != CLASSIFICATION or study.data.classes or new_head or not names_outputs(data, sys.maxsize):
        return None
    classes = (outputs := fit.trained_outputs()) and max(outputs, 2)
    lacks_some = data.classes < classes and names_outputs(data, classes)
    return with_a_class_for_each(data, classes) if lacks_some else None


def _perhaps_seen(data: Dataset) -> list[str]:
    """What a user with trained weights must know of the splits that were cut from the training data."""
    titles = [SPLIT_TITLES[name] for name in data.cut_from_training if name not in data.unlabelled]
    caution = (
        f"The {' and '.join(titles)} samples were cut from the training data, so their scores are fair only "
        "if the given weights have not seen them. Otherwise give data that the weights were not trained on."
    )
    return [caution] * bool(titles)


class _Fit:
    def __init__(self, study: Study, data: Dataset, hub: HubModel | None, plain_weights: bool = True) -> None:
        self._plain_weights = plain_weights
        own = None if study.task in METRICS else OwnObjective(UserCode.find(study.task, "task"))
        self._study, self._own, self._hub, spec = study, own, hub, study.model
        self._code = UserCode.find(spec.factory, "model.factory") if isinstance(spec, FactorySpec) else None
        if data.has_several_inputs and self._code is None and hub is None:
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
        self._untrained: list[str] = []  # Those that a Hugging Face checkpoint lacks.
        self._published = hub.normalization() if hub else None
        self._notes = list(self._data.notes)

    def finish(self) -> tuple[Origin, Dataset, TaskObjective]:
        if self._own is None:
            self._fit_the_head()
        origin = self._with_weights()
        require_finite(model := origin.model(0), "model.weights" if self._study.model.weights else "model")
        if self._code:
            self._notes += self._architecture.notes()
        trained = f"{self.head}.weight" in origin.weights
        if self._hub and trained and not self._study.model.weights:
            self._data = named_as(self._data, self._hub.config.labels)
        if self._hub and self._hub.config.revision:
            self._notes.append(f"The model is {self._hub.place} at revision {self._hub.config.revision}.")
        data, objective = self._objective_for(model, trained)
        return replace(origin, content=content_hash(origin, model)), data, objective

    def trained_outputs(self) -> int:
        """How many the trained weights have, or 0 without any."""
        if self.head is None:
            return 0
        if self._stored is not None and self.head not in self._untrained:
            resized = self._match(self._model).resized
        elif self._code and f"{self.head}.weight" in own_weights(Origin(self._architecture)):
            resized = {}
        else:
            return 0
        return resized.get(self.head) or output_width(self._model, self._data.example())

    @cached_property
    def _stored(self) -> Weights | None:
        """Those of the study's file, or the published ones."""
        spec = self._study.model
        if spec.weights:
            return read_tensors(Path(spec.weights))
        if self._hub:
            weights, self._untrained = self._hub.weights()
            return weights
        if isinstance(spec, ZooSpec) and spec.pretrained:
            found = zoo.pretrained(spec, self._data.input_shape)
            self._published = found.normalization
            return found.weights
        return None

    def _match(self, model: nn.Module) -> Matched:
        resizable = [self.head] if self.head and (self._hub or not self._own) else []
        if not self._study.model.weights and not self._hub:
            resizable = [stem := next(iter(weighted_layers(model))), self.head or stem]
        return match_weights(self._stored or {}, model, resizable, self._architecture.as_written)

    def _fit_the_head(self) -> None:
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

    def _with_weights(self) -> Origin:
        weights = {} if self._stored is None else self._matched()
        if self._untrained:
            weights = self._without_untrained(weights)
        for layer in (each for each in self._resized if each not in self._untrained):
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

    def _without_untrained(self, weights: Weights) -> Weights:
        lacking = f"{self._study.model.name} has no trained weights for {', '.join(self._untrained)}"
        if self._study.train.epochs == 0:
            raise InputError(f"train.epochs: {lacking}. Use at least 1 epoch, or a fine-tuned model.")
        self._notes.append(f"{lacking}, so those layers start at random.")
        return {
            name: each for name, each in weights.items() if name.rpartition(".")[0] not in self._untrained
        }

    def _objective_for(self, model: nn.Module, trained: bool) -> tuple[Dataset, TaskObjective]:
        study, data = self._study, replace(self._data, notes=tuple(self._notes))
        if data.unlabelled:
            splits = " and ".join(data.unlabelled)
            data = data.with_notes(
                f"The {splits} samples have no targets, so the given weights' outputs stand in for them. "
                "Scores there show agreement with those weights."
            )

        def normalise(objectives: Sequence[TaskObjective], data: Dataset) -> Dataset:
            if not (self._published or study.model.weights or study.train.epochs == 0):
                return data
            return normalized_for(
                model, [] if self._resized else objectives, self._published, data, study.data
            )

        task, trained = self._own or study.task, trained and not self._resized
        data, objective = fit_objective(model, data, task, study.metric, trained, normalise)
        data = data.with_notes(*describe_balance(data, objective.metric))
        return data.with_cautions(*_perhaps_seen(data)) if trained else data, objective

    @property
    def _wanted(self) -> str:
        return f"{self._outputs} classes" if self._data.classes else counted(self._outputs, "target")

    @property
    def _takes_one_logit(self) -> bool:
        study = self._study
        binary = study.task == CLASSIFICATION and self._outputs == 2
        return binary and (study.model.last_layer == "auto" or study.train.epochs == 0)

    def _built_for(self, data: Dataset) -> Architecture:
        return Architecture(
            self._study.model,
            data.input_shape,
            self._outputs,
            self._code,
            all_outputs=self._own is not None,
            several_inputs=written_inputs(data.example()),
            plain_weights=self._plain_weights,
            hub=self._hub.config if self._hub else None,
        )

    def _matched(self) -> Weights:
        matched = self._match(self._model)
        stored_outputs = matched.resized.get(str(self.head), 0)
        if self._takes_one_logit and stored_outputs in (1, 2):  # The weights say which of the two it is.
            self._architecture = replace(self._architecture, outputs=stored_outputs, resized_head=self.head)
            matched = self._match(Origin(self._architecture).model(0))
        self._resized, self._notes = [*matched.resized], self._notes + matched.notes
        return matched.weights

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
