"""Where a study's initial model comes from: an architecture, and any trained weights."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import nn

from trainables.layers.copying import load_into
from trainables.layers.finding import weighted_layers
from trainables.models.architecture import Architecture
from trainables.models.loading.weights import Weights, match_weights
from trainables.models.loading.weights_file import read_tensors
from trainables.runtime.seeds import seeded_everywhere
from trainables.runtime.user_code import UserCode


@dataclass(frozen=True)
class Origin:
    """The source of a fresh initial model for any seed."""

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

    def content_as_written(self) -> str:
        """`content` as format 1 stored it: the hash of a factory's model with its computed weights intact."""
        if self.code is None or not isinstance(self.build, Architecture):
            return self.content
        written = Origin(replace(self.build, plain_weights=False), code=self.code)
        if file := self.build.spec.weights:
            stored, model = read_tensors(Path(file)), written.model(0)
            weights = match_weights(stored, model, [*weighted_layers(model)], self.build.as_written).weights
        else:
            weights = own_weights(written)
        written = replace(written, weights=weights)
        return content_hash(written, written.model(0))


def own_weights(origin: Origin) -> Weights:
    """The weights that a factory loads itself, which are those that no seed changes."""
    first, second = (origin.model(seed).state_dict() for seed in (0, 1))
    return {name: value for name, value in first.items() if value.any() and torch.equal(value, second[name])}


def content_hash(origin: Origin, model: nn.Module) -> str:
    """A hash of the user's code, the model's shapes and its trained weights. It is empty without any."""
    if not origin.code and not origin.weights:
        return ""
    digest = hashlib.sha256(f"{origin.code.digest} {origin.code.attribute}".encode() if origin.code else b"")
    # A factory may read weights of its own. Random ones are left out: they differ between machines.
    for name, value in sorted(model.state_dict().items()):
        digest.update(repr((name, tuple(value.shape))).encode())
        if name in origin.weights:
            digest.update((value.float() if value.is_floating_point() else value).contiguous().numpy().data)
    return digest.hexdigest()
