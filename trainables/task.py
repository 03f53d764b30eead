"""What all trials of a study share."""

import hashlib
import json
from pathlib import Path

from torch import nn

from search_spaces.errors import InputError, unknown
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers import norms_after, weighted_layers
from trainables.measure import count_macs, count_params
from trainables.models import build_model, model_source
from trainables.models.zoo import load_pretrained
from trainables.seeds import seeded
from trainables.surgery.discovery import find_groups
from trainables.surgery.sizing import Sizer


class Task:
    """The data, the architecture and the recipes. Built once on the driver, and sent to each worker."""

    def __init__(self, study: Study, data: Dataset, cache: Path) -> None:
        self.study = study
        self.data = data
        self.cache = cache
        self.method_recipe = study.train.lasting(study.method_epochs)

        if len(data.input_shape) != 3 and (study.train.augments or study.finetune.augments):
            raise InputError(f"train: flip and crop are for images, and {study.data} has none. Drop them.")

        dense, example = self.initial_model(seed=0), data.example()
        self.ignored = layers_within(dense, study.model.ignore)
        self.dense_params = count_params(dense)
        self.dense_macs = count_macs(dense, example)
        self.groups = [
            group for group in find_groups(dense, example) if self.ignored.isdisjoint(group.producers)
        ]
        self.norm_after = norms_after(dense, example)
        self.sizer = Sizer(dense, example, self.groups, study.size, self.ignored)

        # What is ignored changes what trials prune, but no stage.
        identity = [study.model.model_dump(exclude={"ignore"}), model_source(study.model), data.fingerprint]
        self.fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()

    def initial_model(self, seed: int) -> nn.Module:
        with seeded(seed, "initial weights"):
            model = build_model(self.study.model, self.data.input_shape, self.data.classes)
        if getattr(self.study.model, "pretrained", False):
            load_pretrained(model, self.study.model.name)
        return model


def layers_within(model: nn.Module, names: list[str]) -> frozenset[str]:
    """The weighted layers that are named, or that lie inside a named module."""
    layers = weighted_layers(model)
    found: set[str] = set()
    for name in names:
        if not (inside := [layer for layer in layers if f"{layer}.".startswith(f"{name}.")]):
            raise InputError(f"model.ignore: {unknown('linear or convolutional layer', name, layers)}")
        found.update(inside)
    return frozenset(found)
