"""The bases of a user's own method. It gives scores; the budget, surgery and training are ours."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from search_spaces.domains import Space
from search_spaces.errors import InputError
from search_spaces.methods.base import Kind, OwnSettings
from trainables.layers.copying import copied
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.registry import unit_rows, weighted_kind
from trainables.layers.modes import evaluating, in_eval_mode, recurrent_gradients
from trainables.layers.number_types import widened
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Pruned
from trainables.models.adapting.checks import require_finite
from trainables.outcome import NotApplicable
from trainables.recovery.steps import Damage
from trainables.runtime.batches import Batch, Inputs, Targets
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.masks import Prices, from_unit_rows, mask_rows, prunable
from trainables.task import Task
from trainables.training.losses import Loss


class OwnMethod(KeepMethod[OwnSettings]):
    """What UnitMethod and MaskMethod share."""

    Settings: ClassVar[type[OwnSettings]] = OwnSettings
    kind: ClassVar[Kind]

    @abstractmethod
    def score(self, model: nn.Module, layer: nn.Module) -> Tensor:
        """How much each of the layer's units or weights matters. The lowest scores are pruned first.

        `model` is a copy of the dense one, in eval mode. `layer` is linear or convolutional.
        `layer.weight` has a row for each unit, also in a transposed convolution.
        """

    def update_weights(self, model: nn.Module, kept: dict[str, Tensor]) -> None:
        """Define this to change the weights that remain, in place. It is called just before the pruning.

        `model` is the one to be pruned, still whole. `kept` maps each layer's name to a boolean tensor in the
        shape of the layer's scores, true for what stays. A refit would overwrite the change, so `prune`
        makes none unless it is asked to.
        """

    def batches(self, samples: int = 1024) -> Iterator[Batch]:
        """Batches of inputs and targets, with `samples` training samples in all, the same on every call."""
        return self.task.data.train.sample(samples, seeded_generator(self.seed, "own method")).batches()

    def loss(self, model: nn.Module, inputs: Inputs, targets: Targets) -> Tensor:
        """The task's loss on one of the `batches`, for a score that needs gradients."""
        return Loss(self.task.objective)(model, inputs, targets)

    @torch.no_grad()
    def _call_update_weights(self, model: nn.Module, kept: dict[str, Tensor]) -> None:
        shapes = {name: each.shape for name, each in model.state_dict().items()}
        with evaluating(model), recurrent_gradients(model):
            self.update_weights(model, {name: each.to(self.task.device) for name, each in kept.items()})
        if shapes != {name: each.shape for name, each in model.state_dict().items()}:
            raise InputError(
                "update_weights has changed the model's layers or their shapes. Change only values."
            )
        require_finite(model, "update_weights")

    def _checked_score(self, model: nn.Module, name: str, shape: torch.Size) -> Tensor:
        with recurrent_gradients(model):
            scores = torch.as_tensor(self.score(model, model.get_submodule(name))).detach().double()
        if scores.shape != shape or scores.isnan().any():
            found = "NaN" if scores.shape == shape else f"the shape {list(scores.shape)}"
            raise InputError(f"score returned {found} for {name}. Return numbers of the shape {list(shape)}.")
        return scores.to(self.task.device)


class _UnitsFirst(nn.Module):
    """A stand-in for a transposed convolution or a `Conv1D`, with its weight laid out as usual."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        vars(self)["_layer"] = layer  # As a child, it would have its parameters counted twice.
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
    model = widened(copied(dense))
    for name, layer in weighted_layers(model).items():
        if unit_rows(layer) is not layer.weight:
            model.set_submodule(name, _UnitsFirst(layer))
    return in_eval_mode(model)


class UnitMethod(OwnMethod):
    """A pruning method of your own that removes whole units, so that the model gets smaller.

    Derive a class from this one and define `score(self, model, layer)`. It is called once for each layer that
    can be cut, and returns one number for each of the layer's output units; the lowest are removed until the
    model fits its budget. Name the class in a study file as `method: my_method.py:MyClass`, or pass it to
    `prunetune.prune`. `self.batches()` gives training data, and `self.settings` the trial's `Settings`.
    """

    kind = "structured"

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return super().least(
            task, {name: space[name] for name in space.keys() - {*cls.Settings.own_settings}}
        )

    @property
    def pattern(self) -> None:
        if super().pattern:
            raise NotApplicable("only a mask has a pattern, and this method removes units.")

    def prune(self) -> Pruned:
        dense = self.dense()
        model = _copy_to_score(dense.model.to(self.task.device))
        shapes = {name: unit_rows(layer).shape[:1] for name, layer in weighted_layers(dense.model).items()}
        scores = [
            sum(
                group.by_unit(name, self._checked_score(model, name, shapes[name])).sum(dim=1)
                for name in group.producers
            )
            for group in self.task.groups
        ]
        units = self.surplus(dense.model, self.order_by_scope(dense.model, [*map(torch.as_tensor, scores)]))
        kept = Damage.of_cut(dense.model, self.task.groups, units).kept_outputs
        whole = {name: torch.ones(shape, dtype=torch.bool) for name, shape in shapes.items()}
        self._call_update_weights(dense.model, whole | kept)
        return self.cut_units(Pruned(dense.model, dense.spent), units)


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
    def factorizes(self) -> bool:
        return False

    @property
    def drops_blocks(self) -> bool:
        return False

    @property
    def prices(self) -> Prices:
        return _prices_without_recurrent_layers(self.task)

    def prune(self) -> Pruned:
        dense = self.dense()
        model, names = _copy_to_score(dense.model.to(self.task.device)), prunable(dense.model)
        layers = {
            name: each for name, each in weighted_layers(dense.model).items() if f"{name}.weight" in names
        }
        scores = {
            name: self._checked_score(model, name, unit_rows(each).shape) for name, each in layers.items()
        }
        masks = self.masks_for(dense.model, from_unit_rows(dense.model, scores), self.has_scope("layer"))
        self._call_update_weights(
            dense.model, {name: mask_rows(each, name, masks) for name, each in layers.items()}
        )
        pruned = self.mask(dense, masks)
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
