"""Building a study's model for its data: the form of its inputs, its last layer, and its trained weights."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from torch import nn

from search_spaces.errors import InputError, counted
from search_spaces.sections.metrics import CLASSIFICATION, METRICS, REGRESSION
from search_spaces.sections.model import FactorySpec, ModelSpec, ZooSpec
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers.finding import weighted_layers
from trainables.models.adapting.adoption import find_heads, output_width
from trainables.models.adapting.checks import require_finite
from trainables.models.adapting.inputs import first_form_that_works
from trainables.models.architecture import Architecture, written_inputs
from trainables.models.loading import zoo
from trainables.models.loading.hub import HubModel
from trainables.models.loading.weights import (
    Matched,
    Trained,
    Weights,
    match_weights,
    published_by_timm,
)
from trainables.models.loading.weights_file import read_tensors
from trainables.models.origin import Origin, own_weights
from trainables.objectives.user_objective import OwnObjective
from trainables.runtime.nested import leaves
from trainables.runtime.user_code import UserCode


class ModelSource:
    """What a study's `model` and `task` name. Each part is opened once, for all drafts."""

    def __init__(self, study: Study, hub: HubModel | None) -> None:
        self.study, self.hub, spec = study, hub, study.model
        self.objective = None if study.task in METRICS else OwnObjective(UserCode.find(study.task, "task"))
        self.code = UserCode.find(spec.factory, "model.factory") if isinstance(spec, FactorySpec) else None
        self.trained = cache(partial(_read_trained, spec, hub))

    def unfitted(self) -> nn.Module:
        """A factory's model, before any data is known."""
        return Architecture(self.study.model, (), 0, self.code).as_written()


def _read_trained(spec: ModelSpec, hub: HubModel | None, input_shape: tuple[int, ...]) -> Trained:
    """The weights in the study's file, or else the published ones. Without either, it holds no tensors."""
    if spec.weights:
        return Trained(read_tensors(Path(spec.weights)), hub.normalization() if hub else None)
    if hub:
        return hub.weights()
    return zoo.pretrained(spec, input_shape) if isinstance(spec, ZooSpec) and spec.pretrained else Trained({})


class Draft:
    """A study's model as it is built for one reading of the data. It has random weights until `finish`."""

    def __init__(self, source: ModelSource, data: Dataset) -> None:
        self.source, self._study, own = source, source.study, source.objective
        if data.has_several_inputs and source.code is None and source.hub is None:
            raise InputError(
                f"model: {self._study.model.name} takes one tensor, and the data gives several. "
                "Use a `factory`."
            )
        self._outputs = (
            (own and own.given.outputs) or data.classes or leaves(data.example_batch()[1])[0][0].numel()
        )
        self.model, self.data = first_form_that_works(
            data, lambda form: Origin(self._built_for(form)).view(0)
        )
        self._architecture = self._built_for(self.data)
        self._trained = source.trained(self.data.input_shape)
        self.published = self._trained.normalization
        self.head = next(iter(find_heads(self.model, self.data.example())), None)
        self.resized: list[str] = []  # The layers that start at random, whatever weights there are.

    def trained_outputs(self) -> int:
        """The number of outputs that the trained weights have, or 0 if the last layer has none."""
        if self.head is None:
            return 0
        if self._trained.tensors and self.head not in self._trained.lacking:
            resized = self._match().resized
        elif self.source.code and f"{self.head}.weight" in own_weights(Origin(self._architecture)):
            resized = {}
        else:
            return 0
        return resized.get(self.head) or output_width(self.model, self.data.example())

    def finish(self) -> Origin:
        """Fit the last layer to the data, and load the trained weights. `model` becomes the initial model."""
        if self._predicts_the_targets:
            self._fit_the_head()
        weights = self._matched_weights() if self._trained.tensors else {}
        if self.source.code and not weights:
            weights = self._factorys_weights()
        if self._study.train.epochs == 0 and self.resized:
            otherwise = ", or list all the model's classes in data.classes" * bool(self.data.classes)
            raise InputError(
                f"train.epochs: the layer {self.resized[0]} does not fit the data's {self._wanted} or its "
                f"channels, so it needs training. Use at least 1 epoch{otherwise}."
            )
        for layer in (each for each in self.resized if each not in self._trained.lacking):
            what = self._wanted if layer == self.head else "channels"
            self._note(f"The layer {layer} was resized to the data's {what}, and starts at random.")
        if self.source.code:
            self._note(*self._architecture.notes())
        self._rebuild(origin := Origin(self._architecture, weights, code=self.source.code))
        require_finite(self.model, "model.weights" if self._study.model.weights else "model")
        return origin

    def _built_for(self, data: Dataset) -> Architecture:
        return Architecture(
            self._study.model,
            data.input_shape,
            self._outputs,
            self.source.code,
            all_outputs=self.source.objective is not None,
            several_inputs=written_inputs(data.example()),
            hub=self.source.hub.config if self.source.hub else None,
        )

    def _fit_the_head(self) -> None:
        width = output_width(self.model, self.data.example())
        if width == self._outputs or (width == 1 and self._takes_one_logit):
            return
        self._resize_head(self._outputs)
        if self.head is None or output_width(self.model, self.data.example()) != self._outputs:
            raise InputError(
                f"model: it has {width} outputs, the data has {self._wanted}, and no last layer can be "
                "resized. Build it for the data."
            )
        self.resized = [self.head]

    def _resize_head(self, outputs: int) -> None:
        self._architecture = replace(self._architecture, outputs=outputs, resized_head=self.head)
        self._rebuild(Origin(self._architecture))

    def _rebuild(self, origin: Origin) -> None:
        del self.model  # So that the old model and the new are never both in memory.
        self.model = origin.view(0)

    def _match(self) -> Matched:
        hub = self.source.hub
        resizable = (
            [self.head]
            if self.head and (self._predicts_the_targets or (hub and self.source.objective))
            else []
        )
        if not self._study.model.weights and not hub:  # A zoo's first layer is built for the data too.
            resizable = [stem := next(iter(weighted_layers(self.model))), self.head or stem]
        return match_weights(self._trained.tensors, self.model, resizable, self._architecture.as_written)

    def _matched_weights(self) -> Weights:
        """The trained weights under the model's names, without the layers that must start at random."""
        matched, lacking = self._match(), self._trained.lacking
        stored_outputs = matched.resized.get(str(self.head), 0)
        if self._takes_one_logit and stored_outputs in (1, 2):  # The weights say which of the two it is.
            self._resize_head(stored_outputs)
            matched = self._match()
        self.resized = [*matched.resized]
        self._note(*matched.notes)
        if lacking:
            problem = f"{self._study.model.name} has no trained weights for {', '.join(lacking)}"
            if self._study.train.epochs == 0:
                raise InputError(f"train.epochs: {problem}. Use at least 1 epoch, or a fine-tuned model.")
            self._note(f"{problem}, so those layers start at random.")
        return {key: each for key, each in matched.weights.items() if key.rpartition(".")[0] not in lacking}

    def _factorys_weights(self) -> Weights:
        weights = own_weights(Origin(self._architecture))
        loaded = [
            f"{name}.weight" in weights for name in weighted_layers(self.model) if name not in self.resized
        ]
        if any(loaded):
            self.published = published_by_timm(self.model) or self.published
        if self._study.train.epochs == 0 and not all(loaded):
            raise InputError(
                "train.epochs: the factory's model is untrained. Give model.weights, or at least 1 epoch."
            )
        return weights

    def _note(self, *notes: str) -> None:
        self.data = self.data.with_notes(*notes)

    @property
    def _predicts_the_targets(self) -> bool:
        """Whether the data says how many outputs the model needs."""
        return self._study.task in (CLASSIFICATION, REGRESSION)

    @property
    def _wanted(self) -> str:
        return f"{self._outputs} classes" if self.data.classes else counted(self._outputs, "target")

    @property
    def _takes_one_logit(self) -> bool:
        study = self._study
        binary = study.task == CLASSIFICATION and self._outputs == 2
        return binary and (study.model.last_layer == "auto" or study.train.epochs == 0)
