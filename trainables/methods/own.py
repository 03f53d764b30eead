"""The bases of a user's own method. It gives scores; the budget, surgery and training are ours."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from search_spaces.domains import Space
from search_spaces.errors import InputError
from search_spaces.settings import Kind, OwnSettings
from trainables.batches import Batch, Inputs, Targets
from trainables.layer_kinds import Transposed, unit_rows, weighted_kind
from trainables.layers import copied, weighted_layers
from trainables.methods.base import KeepMethod, Pruned
from trainables.seeds import seeded_generator
from trainables.surgery.masks import Prices, prunable
from trainables.surgery.ordering import ascending, by_layer, by_score
from trainables.task import Task
from trainables.training.losses import Loss


class OwnMethod(KeepMethod[OwnSettings]):
    """What UnitMethod and MaskMethod share."""

    Settings: ClassVar[type[OwnSettings]] = OwnSettings
    kind: ClassVar[Kind]

    @abstractmethod
    def score(self, model: nn.Module, layer: nn.Module) -> Tensor:
        """`model` is a copy of the dense one, in eval mode. `layer` is linear or convolutional.

        `layer.weight` has a row for each unit, also in a transposed convolution.
        """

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


class _UnitsFirst(nn.Module):
    """Stands in for a transposed convolution, with its weight laid out as any other layer's."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        vars(self)["_layer"] = layer  # Not as a child, whose parameters would count twice.
        self.weight = nn.Parameter(unit_rows(layer).detach().contiguous(), layer.weight.requires_grad)
        self.bias = layer.bias

    def __getattr__(self, name: str) -> Any:
        return (
            super().__getattr__(name) if name in ("weight", "bias", "_layer") else getattr(self._layer, name)
        )

    def forward(self, *inputs: Any, **named: Any) -> Tensor:
        weight = weighted_kind(self._layer).swap_layout(self._layer, self.weight)
        return torch.func.functional_call(self._layer, {"weight": weight}, inputs, named)


def _copy_to_score(dense: nn.Module) -> nn.Module:
    model = copied(dense)
    for name, layer in weighted_layers(model).items():
        if isinstance(layer, Transposed):
            model.set_submodule(name, _UnitsFirst(layer))
    return model.eval()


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
        model = _copy_to_score(dense.model)
        units = {name: unit_rows(layer).shape[:1] for name, layer in weighted_layers(dense.model).items()}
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
    Recurrent layers, which have no `weight`, stay whole.
    """

    kind = "mask"

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return _prices_without_recurrent_layers(task).least

    @property
    def prices(self) -> Prices:
        return _prices_without_recurrent_layers(self.task)

    def prune(self) -> Pruned:
        dense = self.dense()
        model, layers, scores = _copy_to_score(dense.model), weighted_layers(dense.model), {}
        best: dict[str, Tensor] = {}  # By layer: each unit's highest score.
        for name, parameter in prunable(dense.model).items():
            owner, _, part = name.rpartition(".")
            if part == "weight":
                rows = self._checked_score(model, owner, unit_rows(layer := layers[owner]).shape)
                scores[name] = weighted_kind(layer).swap_layout(layer, rows)
                best[owner] = rows.flatten(1).amax(1)
            else:  # A bias stays for as long as any of its unit's weights does.
                scores[name] = best.get(owner, torch.full_like(parameter, torch.inf).double())
        flat = torch.cat([each.flatten() for each in scores.values()])
        pruned = self.mask(dense, self.masks_for(dense.model, flat, self.settings.scope == "layer"))
        if self.prices != self.task.sizer.prices:
            pruned.notes.append("a method of your own scores no recurrent layer, so those stay whole.")
        return pruned


@lru_cache(maxsize=4)
def _prices_without_recurrent_layers(task: Task) -> Prices:
    layers = weighted_layers(model := task.initial_model(seed=0))
    recurrent = {
        name: each for name, each in prunable(model).items() if name.rpartition(".")[0] not in layers
    }
    return task.sizer.prices.without(recurrent)
