"""The bases of a user's own method. It gives scores; the budget, surgery and training are ours."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor, nn

from search_spaces.domains import Space
from search_spaces.errors import InputError
from search_spaces.settings import Kind, OwnSettings
from trainables.batches import Batch, Inputs, Targets
from trainables.layers import weighted_layers
from trainables.methods.base import KeepMethod, Pruned
from trainables.seeds import seeded_generator
from trainables.surgery.masks import prunable
from trainables.surgery.ordering import ascending, by_layer, by_score
from trainables.task import Task
from trainables.training.losses import Loss


class OwnMethod(KeepMethod[OwnSettings]):
    """What UnitMethod and MaskMethod share."""

    Settings: ClassVar[type[OwnSettings]] = OwnSettings
    kind: ClassVar[Kind]

    @abstractmethod
    def score(self, model: nn.Module, layer: nn.Module) -> Tensor:
        """`model` is a copy of the dense one, in eval mode. `layer` is linear or convolutional."""

    def batches(self, samples: int = 1024) -> Iterator[Batch]:
        """Inputs and targets from the training data, the same ones on every call."""
        return self.task.data.train.sample(samples, seeded_generator(self.seed, "own method")).batches()

    def loss(self, model: nn.Module, inputs: Inputs, targets: Targets) -> Tensor:
        """The task's loss on one of those batches, for a score that needs gradients."""
        return Loss(self.task.objective)(model, inputs, targets)

    def _checked_score(self, model: nn.Module, name: str, shape: torch.Size) -> Tensor:
        scores = torch.as_tensor(self.score(model, model.get_submodule(name))).detach().double()
        if scores.shape != shape or scores.isnan().any():
            found = "NaN" if scores.shape == shape else f"the shape {list(scores.shape)}"
            raise InputError(f"score returned {found} for {name}. Return numbers of the shape {list(shape)}.")
        return scores.to(self.task.device)


class UnitMethod(OwnMethod):
    """A pruning method of your own that removes whole units, so that the model gets smaller.

    Derive a class from this one and define `score(self, model, layer)`. It is called once for each layer that
    can be cut, and returns one number for each of the layer's output units; the lowest are removed until the
    model fits its budget. Name the class in a study file as `method: my_method.py:MyClass`, or pass it to
    `prunetune.prune`. `self.batches()` gives training data, and `self.settings` the trial's `Settings`.
    """

    kind = "structured"

    def prune(self) -> Pruned:
        dense = self.dense()
        model = copy.deepcopy(dense.model).eval()
        units = {name: layer.weight.shape[:1] for name, layer in weighted_layers(model).items()}
        scores = [
            sum(
                group.by_unit(name, self._checked_score(model, name, units[name])).sum(dim=1)
                for name in group.producers
            )
            for group in self.task.groups
        ]
        ranked = [torch.as_tensor(each) for each in scores]
        order = by_score(ranked) if self.settings.scope == "global" else by_layer([*map(ascending, ranked)])
        return self.remove(dense, order)


class MaskMethod(OwnMethod):
    """A pruning method of your own that sets single weights to zero. The model keeps its shape.

    Derive a class from this one and define `score(self, model, layer)`. It is called once for each linear or
    convolutional layer, and returns one number for each entry of `layer.weight`; the lowest are masked until
    the model fits its budget. It is named, and gets data and settings, just as a `UnitMethod` does.
    """

    kind = "mask"

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return task.sizer.prices.least

    def prune(self) -> Pruned:
        dense = self.dense()
        model, scores = copy.deepcopy(dense.model).eval(), {}
        for name, parameter in prunable(model).items():
            layer, _, part = name.rpartition(".")
            if part == "weight":
                scores[name] = self._checked_score(model, layer, parameter.shape)
            else:  # A bias stays for as long as any of its unit's weights does.
                best = scores.get(f"{layer}.weight", torch.full_like(parameter[:, None], torch.inf))
                scores[name] = best.flatten(1).amax(dim=1).double()
        flat = torch.cat([each.flatten() for each in scores.values()])
        return self.mask(dense, self.masks_for(dense.model, flat, self.settings.scope == "layer"))
