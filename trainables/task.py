"""What all trials of a study share."""

import copy
import hashlib
import json
from pathlib import Path

import torch
from torch import nn

from search_spaces.architectures import FactorySpec
from search_spaces.errors import InputError, unknown
from search_spaces.references import is_reference
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers import norms_after, tied_layers, trace, weighted_layers
from trainables.measure import count_macs, count_params
from trainables.models import model_source
from trainables.models.origin import Origin, fit_together
from trainables.models.own import find_head
from trainables.storage.folders import cache_folder
from trainables.storage.locations import Location
from trainables.surgery.discovery import find_groups
from trainables.surgery.sizing import Sizer
from trainables.user_code import UserCode


class Task:
    """The data, the architecture and the recipes. Built once on the driver, and sent to each worker."""

    def __init__(self, study: Study, data: Dataset, cache: Path, origin: Origin | None = None) -> None:
        self.study = study
        self.origin, self.data = fit_together(study, data) if origin is None else (origin, data)
        self.storage = Location(study.storage or cache)
        self.device = torch.device("cpu")
        self.method_recipe = study.train.lasting(study.method_epochs)
        self.own_methods = {
            entry.method: UserCode.find(entry.method, f"methods.{label}")
            for label, entry in study.methods.items()
            if is_reference(entry.method)
        }

        if len(self.data.input_shape) != 3 and (study.train.augments or study.finetune.augments):
            raise InputError(f"train: flip and crop are for images, and {study.data} has none. Drop them.")

        dense, example = self.initial_model(seed=0), self.data.example()
        if not weighted_layers(dense) or not any(parameter.requires_grad for parameter in dense.parameters()):
            raise InputError(
                "model: it needs a linear or convolutional layer to prune, "
                "and a parameter that is not frozen."
            )
        self.ignored = layers_within(dense, study.model.ignore)
        self.frozen = {name for name, parameter in dense.named_parameters() if not parameter.requires_grad}
        self.dense_params = count_params(dense)
        self.dense_macs = count_macs(dense, example)
        found = find_groups(dense, example)
        self.groups = [
            group.in_multiples_of(study.model.round_to)
            for group in found
            if self.ignored.isdisjoint(group.producers)
        ]
        cuttable = {name for group in found for name in group.producers} | {find_head(dense, example)}
        self.uncuttable = [name for name in weighted_layers(dense) if name not in cuttable | self.ignored]
        self.norm_after = norms_after(dense, example)
        # The layers that a hook can stand in for: no other code reads their weights.
        self.hookable = {call.name for call in trace(dense, example)} - tied_layers(dense)
        self.sizer = Sizer(dense, example, self.groups, study.size, self.ignored)

        # Where the files lie changes no stage, nor does what trials may prune.
        keys = study.model.model_dump(exclude={"ignore", "round_to", "weights", "factory"})
        source = None if isinstance(study.model, FactorySpec) else model_source(study.model)
        identity = [keys, source, self.origin.content, self.data.fingerprint]
        self.fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()

    def initial_model(self, seed: int) -> nn.Module:
        return self.origin.model(seed).to(self.device)  # Drawn on the CPU, so the same on any device.

    def with_data(self, data: Dataset) -> "Task":
        twin = copy.copy(self)
        twin.data = data
        return twin

    def on(self, device: torch.device) -> "Task":
        """The same task, whose models and batches are on `device`."""
        twin = self.with_data(self.data.with_splits(lambda split: split.on(device)))
        twin.device = device
        return twin

    @property
    def scratch(self) -> Path:
        """For large temporary files. With `storage`, the driver's cache may not exist on this node."""
        folder = cache_folder() if self.study.storage else Path(self.storage.root)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @property
    def user_code(self) -> list[UserCode]:
        return [code for code in (self.origin.code, self.data.code, *self.own_methods.values()) if code]

    @property
    def notes(self) -> list[str]:
        """What the user should know of how their model and data were taken."""
        whole = f"These layers cannot be cut safely, and keep all their units: {', '.join(self.uncuttable)}."
        return [*self.data.notes, *[whole] * bool(self.uncuttable)]


def layers_within(model: nn.Module, names: list[str]) -> frozenset[str]:
    """The weighted layers that are named, or that lie inside a named module."""
    layers = weighted_layers(model)
    found: set[str] = set()
    for name in names:
        if not (inside := [layer for layer in layers if f"{layer}.".startswith(f"{name}.")]):
            raise InputError(f"model.ignore: {unknown('linear or convolutional layer', name, layers)}")
        found.update(inside)
    return frozenset(found)
