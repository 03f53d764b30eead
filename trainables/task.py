"""What all trials of a study share."""

import copy
import hashlib
import json
from pathlib import Path

import torch
from torch import Tensor, nn

from search_spaces.architectures import FactorySpec
from search_spaces.conditions import Conditions
from search_spaces.errors import InputError, unknown
from search_spaces.references import is_reference
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers import norms_after, tied_layers, trace, weighted_layers
from trainables.measure import count_macs, count_params
from trainables.models import model_source
from trainables.models.fitting import fit_together
from trainables.models.origin import Origin
from trainables.models.own import find_heads
from trainables.nested import leaves
from trainables.objectives.base import TaskObjective
from trainables.storage.folders import cache_folder
from trainables.storage.locations import Location
from trainables.surgery.costs import COSTS
from trainables.surgery.discovery import find_groups
from trainables.surgery.sizing import Sizer
from trainables.user_code import UserCode


class Task:
    """The model, data, objective and conditions. Built once on the driver, and sent to each worker."""

    def __init__(
        self, conditions: Conditions, origin: Origin, data: Dataset, objective: TaskObjective, cache: Path
    ) -> None:
        self.conditions, self.origin, self.data, self.objective = conditions, origin, data, objective
        self.device = torch.device("cpu")
        self.storage = Location(cache)
        self.own_methods: dict[str, UserCode] = {}  # By their references.
        self.fingerprint = ""  # Of the model, the data and the objective, where stages outlive the task.
        self._cache: Path | None = cache

        if conditions.train.augments or conditions.finetune.augments:
            _require_plain_images(data)
        dense, example = self.initial_model(seed=0), data.example()
        if not weighted_layers(dense) or not any(parameter.requires_grad for parameter in dense.parameters()):
            raise InputError(
                "model: it needs a linear or convolutional layer to prune, "
                "and a parameter that is not frozen."
            )
        self.ignored = layers_within(dense, conditions.ignore)
        self.frozen = {name for name, parameter in dense.named_parameters() if not parameter.requires_grad}
        self.dense_params = count_params(dense)
        self.dense_macs = count_macs(dense, example)
        found = find_groups(dense, example)
        self.groups = [
            group.in_multiples_of(conditions.round_to)
            for group in found
            if self.ignored.isdisjoint(group.producers)
        ]
        cuttable = {name for group in found for name in group.producers} | {*find_heads(dense, example)}
        self.uncuttable = [name for name in weighted_layers(dense) if name not in cuttable | self.ignored]
        self.norm_after = norms_after(dense, example)
        # The layers that a hook can stand in for: no other code reads their weights.
        self.hookable = {call.name for call in trace(dense, example)} - tied_layers(dense)
        self.sizer = Sizer(dense, COSTS[conditions.size](example, self.groups), self.ignored)

    @classmethod
    def of_study(cls, study: Study, data: Dataset, cache: Path) -> "Task":
        task = cls(study.conditions, *fit_together(study, data), cache)
        if study.storage:
            task.storage, task._cache = Location(study.storage), None
        task.own_methods = {
            entry.method: UserCode.find(entry.method, f"methods.{label}")
            for label, entry in study.methods.items()
            if is_reference(entry.method)
        }
        # Where the files lie changes no stage, nor does what trials may prune.
        keys = study.model.model_dump(exclude={"ignore", "round_to", "weights", "factory"})
        source = None if isinstance(study.model, FactorySpec) else model_source(study.model)
        identity = [
            keys,
            source,
            task.origin.content,
            task.data.fingerprint,
            *filter(None, [task.objective.identity]),
        ]
        task.fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        return task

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
        """For large temporary files. With shared storage, the driver's cache may not exist on this node."""
        folder = self._cache or cache_folder()
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @property
    def user_code(self) -> list[UserCode]:
        named = (self.origin.code, self.data.code, self.objective.code, *self.own_methods.values())
        return [code for code in named if code]

    @property
    def contents(self) -> dict[str, str]:
        """By study key, a hash of what its files hold. A study cannot go on once one has changed."""
        found = {code.key: code.digest for code in self.own_methods.values()}
        found |= {"model": self.origin.content} if self.origin.content else {}
        found |= {"task": self.objective.identity} if self.objective.code else {}
        return {"data": self.data.fingerprint} | found

    @property
    def notes(self) -> list[str]:
        """What the user should know of how their model and data were taken."""
        whole = f"These layers cannot be cut safely, and keep all their units: {', '.join(self.uncuttable)}."
        return [*self.data.notes, *[whole] * bool(self.uncuttable)]


def _require_plain_images(data: Dataset) -> None:
    inputs, targets = data.example_batch()
    if not isinstance(inputs, Tensor) or inputs.dim() != 4:
        raise InputError("train: flip and crop are for images, as a model's only input. Drop them.")
    if any(target.dim() > 2 for target in leaves(targets)):
        raise InputError(
            "train: flip and crop would move each image away from its target. Drop them, and move both "
            "together in your Dataset."
        )


def layers_within(model: nn.Module, names: list[str]) -> frozenset[str]:
    """The weighted layers that are named, or that lie inside a named module."""
    layers = weighted_layers(model)
    found: set[str] = set()
    for name in names:
        if not (inside := [layer for layer in layers if f"{layer}.".startswith(f"{name}.")]):
            raise InputError(f"model.ignore: {unknown('linear or convolutional layer', name, layers)}")
        found.update(inside)
    return frozenset(found)
