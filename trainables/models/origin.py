"""Where a study's initial model comes from: an architecture, and any trained weights."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import nn

from trainables.layers.copying import load_into
from trainables.models.loading.weights import Weights
from trainables.runtime.seeds import seeded_everywhere
from trainables.runtime.user_code import UserCode


@dataclass(frozen=True)
class Origin:
    """Gives a fresh initial model for any seed."""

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


def own_weights(origin: Origin) -> Weights:
    """What a factory loads itself. No seed changes that."""
    first, second = (origin.model(seed).state_dict() for seed in (0, 1))
    return {name: value for name, value in first.items() if value.any() and torch.equal(value, second[name])}


def content_hash(origin: Origin, model: nn.Module) -> str:
    if not origin.code and not origin.weights:
        return ""
    digest = hashlib.sha256(f"{origin.code.digest} {origin.code.attribute}".encode() if origin.code else b"")
    # A factory may read weights of its own. Random ones are left out: they differ between machines.
    for name, value in sorted(model.state_dict().items()):
        digest.update(repr((name, tuple(value.shape))).encode())
        if name in origin.weights:
            digest.update(value.contiguous().numpy().tobytes())
    return digest.hexdigest()
