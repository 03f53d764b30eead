"""How much the loss would change without a unit, to first order (eq. 6)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.copying import copied
from trainables.layers.finding import unit_axis
from trainables.runtime.batches import Batch
from trainables.surgery.groups import Group
from trainables.training.losses import Loss


def sensitivities(model: nn.Module, groups: list[Group], loss: Loss, batch: Batch) -> list[Tensor]:
    """|a ∂L/∂a| for each unit of each group, averaged over the batch.

    Wherever a unit is read, it passes a gate of value 1. The gate's gradient is a ∂L/∂a, summed over
    positions and readers. Eq. 6 takes the mean over positions, which scales a whole layer alike.
    """
    model = copied(model)  # Scoring must not move BatchNorm's statistics.
    gates: dict[str, Tensor] = {}
    samples = loss.objective.samples_in(batch[0])

    def gated(name: str, layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        (a, *others), axis = inputs, unit_axis(layer)
        if name not in gates:
            shape = [len(a), *[1] * (a.dim() - 1)] if len(a) == samples else [1] * a.dim()
            shape[axis] = a.shape[axis]
            gates[name] = a.new_ones(shape, requires_grad=True)
        return a * gates[name], *others

    for name in {piece.layer for group in groups for piece in group.consumers}:
        model.get_submodule(name).register_forward_pre_hook(partial(gated, name))
    value = loss(model, *batch)
    effects = dict(
        zip(gates, torch.autograd.grad(value, list(gates.values()), materialize_grads=True), strict=True)
    )

    def per_sample(group: Group) -> Tensor:
        readers = [
            effects[piece.layer].flatten(1)[:, piece.positions].sum(dim=2)
            for piece in group.consumers
            if piece.layer in effects
        ]
        return sum(readers, start=value.new_zeros(1, group.width))

    return [per_sample(group).abs().mean(dim=0) for group in groups]
