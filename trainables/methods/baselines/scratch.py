"""Baseline: a narrower network, trained from the start (You, Balestriero et al., section 3.2)."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Adam

from search_spaces.methods.baselines import ScratchSettings
from trainables.layers.counting import MacCounter
from trainables.layers.finding import per_unit, unit_axis, weighted_layers
from trainables.layers.kinds.registry import BatchNorm, Weighted, is_frozen_norm, unit_rows, weighted_kind
from trainables.layers.number_types import widened_for_now
from trainables.layers.tracing import input_of, trace
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Pruned
from trainables.outcome import Spent
from trainables.runtime.batches import Inputs
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.ordering import even_order
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage
from trainables.training.trainer import Segment

_PRETRAINING_LR = 0.001
_FREE_PARAMETER_SPREAD = 0.02  # This is usual for a transformer's class token and positions.
_NEUTRAL_NORM = {"weight": 1, "bias": 0, "running_mean": 0, "running_var": 1}


class Scratch(KeepMethod[ScratchSettings]):
    """Narrows every layer by the same share, and draws new weights even where trained ones are given."""

    def stages(self) -> list[Stage]:
        return []

    def prune(self) -> Pruned:
        pruned = self.remove(DenseRun(self.seed).after(0, self.task), even_order(self.task.groups))
        if self.task.starts_trained:
            _forget(pruned.model)
        for layer in pruned.model.modules():
            if isinstance(layer, Weighted | BatchNorm) and _trains(layer):
                layer.reset_parameters()  # The weights are drawn at the scale that suits the new width.
        if self.settings.init == "layerwise":
            with widened_for_now(pruned.model.to(self.task.device)):
                pruned.spent += Spent(macs=self._pretrain(pruned.model))
        pruned.segments.append(Segment("training from scratch", self.task.conditions.method_recipe))
        return pruned

    def _pretrain(self, model: nn.Module) -> int:
        """Train each hidden layer in turn on what the layers before it give, without labels. Returns MACs."""
        layers, images, macs = weighted_layers(model), self._endless_inputs(), 0
        called = dict.fromkeys(call.name for call in trace(model, self.task.data.example()))
        for layer in filter(_trains, [layers[name] for name in called if name in layers][:-1]):
            inputs = (input_of(layer, model, batch) for batch in images)
            macs += train_to_preserve(layer, inputs, self.settings.pretrain_steps)
        return macs

    def _endless_inputs(self) -> Iterator[Inputs]:
        generator = seeded_generator(self.seed, "pretraining")
        while True:
            for inputs, _ in self.task.data.train.batches(
                self.task.conditions.method_recipe.batch_size, generator
            ):
                yield inputs


@torch.no_grad()
def _forget(model: nn.Module) -> None:
    """Replace all that was learnt. A frozen layer must then train too, or it would stay random."""
    for name, parameter in model.requires_grad_().named_parameters():  # No layer draws some of these itself.
        if parameter.dim() > 1:
            parameter.normal_(0, _FREE_PARAMETER_SPREAD)
        else:
            parameter.fill_(0 if "bias" in name.rpartition(".")[2] else 1)
    for layer in model.modules():
        if is_frozen_norm(layer):
            for name, value in _NEUTRAL_NORM.items():
                layer.get_buffer(name).fill_(value)
        elif callable(reset := getattr(layer, "reset_parameters", None)):
            reset()


def _trains(layer: nn.Module) -> bool:
    return all(parameter.requires_grad for parameter in layer.parameters())


def train_to_preserve(
    layer: Weighted, inputs: Iterable[Tensor], steps: int, activation: Callable[[Tensor], Tensor] = torch.relu
) -> int:
    """Train `layer` as the encoder of an autoencoder with a throwaway linear decoder. Returns the MACs."""
    decoder = nn.Parameter(unit_rows(layer).detach().clone(memory_format=torch.contiguous_format))
    offset = nn.Parameter(decoder.new_zeros(decoder.shape[1] * getattr(layer, "groups", 1)))
    optimizer = Adam([*layer.parameters(), decoder, offset], _PRETRAINING_LR)
    stream, first_step = iter(inputs), MacCounter()
    for step in range(steps):
        with first_step if step == 0 else nullcontext():
            x = next(stream)
            rebuilt = weighted_kind(layer).input_gradient(layer, x.shape, decoder, activation(layer(x)))
            rebuilt = rebuilt + per_unit(offset, x, unit_axis(layer))
            functional.mse_loss(rebuilt, x).backward()
        optimizer.step()
        optimizer.zero_grad()
    return first_step.macs * steps
