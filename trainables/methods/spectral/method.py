"""Buffoni et al., Spectral pruning of fully connected layers (Scientific Reports 12, 11201).

Train each layer as w_ij = −λ_i φ_ij. The eigenvalue λ_i then says how much unit i matters.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from search_spaces.domains import Space, clip, fixed
from search_spaces.methods.published import SpectralSettings
from trainables.layers.copying import load_into
from trainables.layers.number_types import widened
from trainables.methods.base import Diagnostics, Method, Pruned, least_of_units, require_fit
from trainables.methods.spectral import layers
from trainables.methods.spectral.layers import skip_first_product
from trainables.outcome import Epoch, NotApplicable, Spent
from trainables.recovery.steps import Damage
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.cutting import cut
from trainables.surgery.ordering import ascending, by_score, first
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.losses import L1Penalty
from trainables.training.stages import MethodRun, Stage, StageWriter, fetch
from trainables.training.trainer import Segment, Trainer


class Spectral(Method[SpectralSettings]):
    """Trains in spectral form, removes the units with the smallest |λ|, and folds λ into the weights."""

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        require_fit(least_of_units(task, space), task, budget or 1, "the smallest possible model")
        if not layers.spectral_layers(task.initial_view(seed=0), task):
            raise NotApplicable("every layer is frozen or shared, so there is no eigenvalue to train.")
        if budget is None or space["factorize"] == fixed(True) or space["depth"] != fixed(False):
            return space
        # In the luckiest case, the smallest eigenvalues all lie in the layers that cost most per unit.
        model, sizer, groups = task.initial_view(seed=0), task.sizer, task.groups
        left = [sizer.size_without(model, [group], torch.tensor([[0, 0]])) for group in groups]
        order = by_score([torch.full([group.width], size) for group, size in zip(groups, left, strict=True)])
        least = 100 * sizer.fewest_to_remove(model, groups, order, budget) / _hidden_units(task)
        return space | {"percentile": clip(space["percentile"], low=least)}

    def check(self) -> None:
        least = least_of_units(self.task, self.settings.as_space())
        require_fit(least, self.task, self.keep, "the smallest possible model")

    @property
    def trains_after_its_cut(self) -> bool:
        return self.settings.protocol == "pre"

    @property
    def source_run(self) -> "SpectralRun":
        return SpectralRun(self.seed, self.settings.protocol, self.settings.l1, self.settings.init)

    def prune(self) -> Pruned:
        task, protocol, run = self.task, self.settings.protocol, self.source_run
        model = run.in_spectral_form(task)
        self._relevance = [layers.relevance(model, group, task.norm_after) for group in task.groups]
        if self.allocates:
            order = self.optimal_order(run.model(task), task.groups, [*map(ascending, self._relevance)])
        else:
            order = by_score(self._relevance)
        order = self.arranged(
            plain := run.model(task), task.groups, order
        )  # Sizes are those of the folded model.
        count = self._how_many(plain, order)
        del plain
        self._removed = first(order, count, task.groups)
        damage = Damage.of_cut(model, task.groups, self._removed)
        cut(model, task.groups, self._removed)

        spent = run.spent(task) + (self.dense().spent if self.settings.init == "dense" else Spent())
        pruned = Pruned(model, spent, solved={"percentile": 100 * count / _hidden_units(task)})
        if protocol == "post":
            layers.fold(model, task)
            return self.repaired(pruned, damage)
        if self.refits or self.drops_blocks:
            with layers.folded_for_now(model, task):
                self.repaired(pruned, damage)
        layers.set_trainable(model, task, eigenvalues=False, eigenvectors=True)
        fold = partial(layers.fold, task=task)
        pruned.segments.append(Segment("eigenvector training", task.conditions.method_recipe, at_end=fold))
        return pruned

    def diagnose(self, model: nn.Module) -> Diagnostics:
        names = [group.producers[0] for group in self.task.groups]
        by_layer = {name: values.tolist() for name, values in zip(names, self._relevance, strict=True)}
        threshold = max((by_layer[names[group]][unit] for group, unit in self._removed.tolist()), default=0)
        return {"spectral_eigenvalues": {"layers": by_layer, "cut": threshold}}

    def _how_many(self, plain: nn.Module, order: Tensor) -> int:
        task = self.task
        if self.settings.percentile is None:
            return self.units_to_remove(plain, task.groups, order)
        count = min(math.floor(self.settings.percentile / 100 * _hidden_units(task) + 1e-9), len(order))
        if not self.factorizes and not self.drops_blocks:
            size = task.sizer.size_without(plain, task.groups, first(order, count, task.groups))
            require_fit(size, task, self.keep, f"percentile {self.settings.percentile:.4g}")
        return count


@dataclass(frozen=True)
class SpectralRun(MethodRun):
    """The training that comes before the cut: λ alone for `pre`, λ and φ for `post`."""

    title: ClassVar[str] = "spectral training"
    version: ClassVar[int] = 3

    protocol: str
    l1: float = 0.0
    init: str = "random"

    def needs(self) -> list[Stage]:
        return [DenseRun(self.seed)] if self.init == "dense" else []

    def segment(self, task: Task) -> Segment:
        return Segment(self.title, task.conditions.method_recipe, [L1Penalty(self.l1, layers.eigenvalues_of)])

    def compute(self, task: Task, writer: StageWriter) -> Iterator[Epoch]:
        if self.init == "dense":
            model = widened(DenseRun(self.seed).model(task))
            layers.unfold(model, task)
        else:
            model = widened(spectral_model(task, self.seed))
        layers.set_trainable(model, task, eigenvalues=True, eigenvectors=self.protocol == "post")
        segment = self.segment(task)
        trained, data = (
            (model, task.data) if segment.recipe.augments else skip_first_product(model, task.data)
        )
        yield from writer.train(Trainer(trained, segment, task.with_data(data), self.seed))
        writer.put("weights", model.state_dict())

    def in_spectral_form(self, task: Task) -> nn.Module:
        model = spectral_model(task, self.seed)
        load_into(model, fetch(self, task).get("weights"))
        return model

    def model(self, task: Task, epoch: int | None = None) -> nn.Module:
        layers.fold(model := self.in_spectral_form(task), task)
        return model


def spectral_model(task: Task, seed: int) -> nn.Module:
    model = task.initial_model(seed)
    layers.make_spectral(model, task, seeded_generator(seed, "spectral start"))
    return model


def _hidden_units(task: Task) -> int:
    return sum(group.width for group in task.groups) or 1
