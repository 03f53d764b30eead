"""Where a study's initial model comes from: an architecture that fits the data, and any trained weights."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import nn

from search_spaces.architectures import FactorySpec, ZooSpec
from search_spaces.errors import InputError
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers import load_into, weighted_layers
from trainables.models import zoo
from trainables.models.architecture import Architecture
from trainables.models.inputs import first_form_that_works, normalized_for
from trainables.models.own import find_head, outputs_of
from trainables.models.weights import Weights, match_weights, read_weights
from trainables.seeds import seeded_everywhere
from trainables.user_code import UserCode


@dataclass(frozen=True)
class Origin:
    build: Callable[[], nn.Module]
    weights: Weights = field(default_factory=dict)
    content: str = ""  # A hash of the user's code and of the trained weights, if there are any.
    code: UserCode | None = None

    def model(self, seed: int) -> nn.Module:
        with seeded_everywhere(seed, "initial weights"):
            model = self.build()
        if self.weights:
            load_into(model, self.weights)
        return model


def fit_together(study: Study, data: Dataset) -> tuple[Origin, Dataset]:
    """The model for this data, and the data as this model wants it. Its notes say what was changed."""
    spec = study.model
    code = UserCode.find(spec.factory, "model.factory") if isinstance(spec, FactorySpec) else None
    model, data = first_form_that_works(
        data, lambda form: Origin(Architecture(spec, form.input_shape, form.classes, code)).model(0)
    )
    architecture, notes = Architecture(spec, data.input_shape, data.classes, code), list(data.notes)
    outputs, head = outputs_of(model, data.example()), find_head(model, data.example())
    if outputs.min() >= 0 and torch.allclose(outputs.sum(dim=1), torch.ones(())):
        notes.append(
            "The model's outputs look like probabilities. It trains better without its last softmax."
        )

    resized = []
    if outputs.shape[1] != data.classes:
        architecture = replace(architecture, resized_head=head)
        if (
            head is None
            or outputs_of(model := Origin(architecture).model(0), data.example()).shape[1] != data.classes
        ):
            raise InputError(
                f"model: it has {outputs.shape[1]} outputs, the data has {data.classes} classes, "
                f"and no last layer "
                "can be resized. Build it for the data's classes."
            )
        resized = [head]

    weights: Weights = {}
    values = None
    if spec.weights:
        weights, resized = match_weights(read_weights(Path(spec.weights)), model, [head] if head else [])
    elif isinstance(spec, ZooSpec) and spec.pretrained:
        found, stem = zoo.pretrained(spec, data.input_shape), next(iter(weighted_layers(model)))
        (weights, resized), values = (
            match_weights(found.weights, model, [stem, head or stem]),
            found.normalization,
        )
    for layer in resized:
        what = f"{data.classes} classes" if layer == head else "channels"
        notes.append(f"The layer {layer} was resized to the data's {what}, and starts at random.")

    origin = Origin(architecture, weights, code=code)
    model = origin.model(0)
    if code and not weights:
        origin = replace(origin, weights=_own_weights(origin))
        loaded = [
            f"{name}.weight" in origin.weights for name in weighted_layers(model) if name not in resized
        ]
        if any(loaded) and (
            published := getattr(model, "pretrained_cfg", None)
        ):  # A factory that calls timm.
            values = published["mean"], published["std"]
        if study.train.epochs == 0 and not all(loaded):
            raise InputError(
                "train.epochs: the factory's model is untrained. Give model.weights, or at least 1 epoch."
            )
    if study.train.epochs == 0 and resized:
        raise InputError(
            f"train.epochs: the layer {resized[0]} does not fit the data's {data.classes} classes or its "
            "channels, so it needs training. Use at least 1 epoch, or list all the model's classes in "
            "data.classes."
        )
    data = replace(data, notes=tuple(notes))
    if values or spec.weights or study.train.epochs == 0:
        data = normalized_for(None if resized else model, values, data, study.data)
    return replace(origin, content=_content(origin, model)), data


def _own_weights(origin: Origin) -> Weights:
    """What a factory loads itself. No seed changes that."""
    first, second = (origin.model(seed).state_dict() for seed in (0, 1))
    return {name: value for name, value in first.items() if value.any() and torch.equal(value, second[name])}


def _content(origin: Origin, model: nn.Module) -> str:
    if not origin.code and not origin.weights:
        return ""
    digest = hashlib.sha256(f"{origin.code.digest} {origin.code.attribute}".encode() if origin.code else b"")
    # A factory may read weights of its own. Random ones are left out: they differ between machines.
    for name, value in sorted(model.state_dict().items()):
        digest.update(repr((name, tuple(value.shape))).encode())
        if name in origin.weights:
            digest.update(value.contiguous().numpy().tobytes())
    return digest.hexdigest()
