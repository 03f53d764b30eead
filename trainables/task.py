"""What all trials of a study share."""

import copy
import hashlib
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError, unknown
from search_spaces.folders import cache_folder
from search_spaces.reading.letter_case import spelt_as
from search_spaces.reading.references import is_reference
from search_spaces.sections.conditions import Conditions
from search_spaces.sections.latency import LatencyTable
from search_spaces.sections.recipe import Recipe
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers.counting import count_params, counted_pass
from trainables.layers.finding import masked_layers, tied_layers, weighted_layers
from trainables.layers.modes import in_eval_mode
from trainables.layers.stack import Stack
from trainables.layers.tracing import norms_after, trace
from trainables.layers.visits import is_causal_lm
from trainables.models.adapting.adoption import find_heads, outputs_of, release
from trainables.models.adapting.attention import packed_layers, split_attention, survives_splitting
from trainables.models.adapting.checks import require_countable, require_prunable, require_training_on_one
from trainables.models.adapting.contract import Contract
from trainables.models.loading.hub_config import HubConfig
from trainables.models.origin import Origin, computation_hash
from trainables.objectives.base import TaskObjective
from trainables.objectives.language import Language
from trainables.outcome import NotApplicable
from trainables.runtime.batches import sample_count
from trainables.runtime.devices import forbid_tf32
from trainables.runtime.nested import leaves
from trainables.runtime.user_code import UserCode
from trainables.storage.locations import Location
from trainables.surgery.costs import COSTS
from trainables.surgery.discovery.structure import Structure
from trainables.surgery.groups import Group
from trainables.surgery.latency_cost import TimedLatency
from trainables.surgery.sizing import Sizer
from trainables.surgery.whole_layers import describe_whole_layers


class Task:
    """The model, data, objective and conditions. Built once on the driver, and sent to each worker."""

    def __init__(
        self, conditions: Conditions, origin: Origin, data: Dataset, objective: TaskObjective, cache: Path
    ) -> None:
        self.conditions, self.origin, self.data, self.objective = conditions, origin, data, objective
        self.device = torch.device("cpu")
        self.storage = Location(cache)
        self.own_methods: dict[str, UserCode] = {}  # The user's methods, by the references that name them.
        self.fingerprint = ""  # A hash of a study's model, data and objective, in the keys of its stages.
        self._cache: Path | None = cache

        if conditions.train.augments or conditions.finetune.augments:
            _require_plain_images(data)
        dense, example = origin.view(seed=0), data.example()
        # Whether the initial model has trained weights, which a factory may have loaded itself.
        self.starts_trained = conditions.has_weights or any(
            f"{name}.weight" in origin.weights for name in weighted_layers(dense)
        )
        self._splits_attention = False
        if packed_layers(dense):
            self._splits_attention = survives_splitting(dense, example)
            dense = dense if self._splits_attention else origin.view(seed=0)
        counted = counted_pass(dense, example)
        self._count_notes = require_countable(counted, conditions.size)
        require_prunable(dense, example)
        self.ignored = layers_within(dense, conditions.ignore)
        if walked := objective.stack if isinstance(objective, Language) else None:
            self.ignored |= {name for name in masked_layers(dense) if not walked.place_of(name)}
        # Whether its models stay on the host unless they train, so that only a block is on the device.
        self._rests_on_the_host = bool(walked) and is_causal_lm(dense)
        self.frozen = {name for name, parameter in dense.named_parameters() if not parameter.requires_grad}
        self.dense_params, self.dense_macs = count_params(dense), counted.macs
        # Bytes of output for one sample, which decide whether a teacher's outputs are cached.
        output_bytes = sum(each.nbytes for each in leaves(outputs_of(dense, example)))
        self.output_bytes = round(output_bytes // sample_count(example) / data.train.example_share)
        self.structure = Structure(
            partial(_with_all_outputs, origin, self._splits_attention),
            example,
            find_heads(dense, example),
            self.ignored,
            conditions.round_to,
            uniform=conditions.uniform,
            walked=walked,
        )
        if conditions.uniform:
            _require_blocks(self.structure)
        self.contract = Contract.of(dense, example)
        self._whole: dict[bool, list[str]] = {}
        self.norm_after = norms_after(dense, example)
        # The layers that a hook can stand in for: no other code reads their weights.
        self.hookable = {call.name for call in trace(dense, example)} - tied_layers(dense)
        self.sizer = Sizer(dense, COSTS[conditions.size](self.structure))
        for key, recipe in (("train", conditions.train), ("finetune", conditions.dense_finetuning)):
            if recipe.epochs:
                self.require_trainable(recipe, key)

    @classmethod
    def of_study(cls, study: Study, cache: Path, say: Callable[[str], None] = lambda _: None) -> "Task":
        """Read the study's data, model and objective. `say` is told of slow steps, such as a download."""
        # The readers of files need libraries that `prune` on tensors does without.
        from trainables.models.for_study import prepare_study

        task = cls(study.conditions, *prepare_study(study, say, for_trials=True), cache)
        for budget in study.budgets:
            task.data = task.data.with_notes(*task.sizer.embeddings_rule_out(budget))
        if study.storage:
            task.storage, task._cache = Location(study.storage), None
        task.own_methods = {
            entry.method: UserCode.find(entry.method, f"methods.{label}")
            for label, entry in study.methods.items()
            if is_reference(entry.method)
        }
        computes = computation_hash(task.initial_view(seed=0), task.data.example_batch(), task.objective)
        identity = [computes, task.origin.content, task.data.fingerprint, task.objective.identity]
        task.fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        return task

    @property
    def is_of_a_study(self) -> bool:
        return bool(self.fingerprint)

    @property
    def hub(self) -> HubConfig | None:
        """The config of a study's Hugging Face model, or None for any other model."""
        return getattr(self.origin.build, "hub", None)

    @property
    def groups(self) -> list[Group]:
        return self.structure.groups

    @property
    def by_block(self) -> bool:
        """Whether the model is calibrated, refitted and scored block by block, as a language model is."""
        return self.structure.walked is not None

    def require_trainable(self, recipe: Recipe, key: str) -> None:
        if recipe.batch_size == 1 and not self.by_block:
            require_training_on_one(self.initial_model(seed=0), self.data, self.objective, key)

    def initial_model(self, seed: int) -> nn.Module:
        """A fresh model. Like every model, it is in eval mode except during an epoch of training."""
        return self._placed(
            self.origin.model(seed)
        )  # It is drawn on the CPU, so it is the same for any device.

    def initial_view(self, seed: int) -> nn.Module:
        """The initial model, to be run and measured. Nothing may be written into its tensors."""
        return self._placed(self.origin.view(seed))

    def _placed(self, model: nn.Module) -> nn.Module:
        model = _made_ready(model, self._splits_attention)
        forbid_tf32(self.device)  # This follows the user's code, which may have allowed it.
        return model if self._rests_on_the_host else model.to(self.device)

    def with_data(self, data: Dataset) -> "Task":
        twin = copy.copy(self)
        twin.data = data
        return twin

    def with_latency_table(self, table: LatencyTable) -> "Task":
        """The same task, whose sizes are read from `table`, and whose widths keep to its step."""
        twin, dense = copy.copy(self), self.structure.dense()
        twin.structure = self.structure.with_liked_step(table.step)
        names = frozenset(name for name, _ in dense.named_parameters())
        twin.sizer = Sizer(dense, TimedLatency(twin.structure, table, names))
        return twin

    def corrected(self, corrections: Sequence[Sequence[float]]) -> "Task":
        """The same task, with its latency table corrected by pairs of a planned and a measured share."""
        if not corrections:
            return self
        twin, cost = copy.copy(self), self.sizer.cost
        assert isinstance(cost, TimedLatency)
        for planned, measured in corrections:
            cost = cost.corrected(planned, measured)
        twin.sizer = copy.copy(self.sizer)  # Its counts still hold. Only their shares change.
        twin.sizer.cost = cost
        return twin

    def on(self, device: torch.device, room_for_data: int = 0) -> "Task":
        """The same task, whose models and batches are on `device`."""
        twin = self.with_data(self.data.on(device, room_for_data))
        twin.device = device
        return twin

    @property
    def scratch(self) -> Path:
        """A folder for large temporary files. With shared storage, this node may lack the driver's cache."""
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
        return [
            *self.data.notes,
            *self._count_notes,
            *self.conditions.dense_finetuning.notes,
            *self.what_stays_whole(),
        ]

    def what_stays_whole(self) -> list[str]:
        """Notes on what no method can prune and, once one has asked for the groups, on what none can cut."""
        if (discovered := self.structure.is_discovered) not in self._whole:
            self._whole[discovered] = describe_whole_layers(self.structure, self.conditions.size)
        return self._whole[discovered]


def _made_ready(model: nn.Module, splits_attention: bool) -> nn.Module:
    return split_attention(in_eval_mode(model)) if splits_attention else in_eval_mode(model)


def _with_all_outputs(origin: Origin, splits_attention: bool) -> nn.Module:
    release(model := _made_ready(origin.view(0), splits_attention))
    return model


def _require_blocks(structure: Structure) -> Stack:
    try:
        return structure.stack
    except NotApplicable as reason:
        raise InputError(f"model.uniform: {reason} Drop this key.") from None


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
    """The layers with weights to prune that are named, or that lie inside a named module."""
    layers = masked_layers(model)
    found: set[str] = set()
    for written in names:
        name = spelt_as(written, dict(model.named_modules()))
        if not (inside := [layer for layer in layers if f"{layer}.".startswith(f"{name}.")]):
            raise InputError(
                f"model.ignore: {unknown('linear, convolutional or recurrent layer', name, layers)}"
            )
        found.update(inside)
    return frozenset(found)
