"""A layer's work at some widths, as one operation that a runtime can run on made-up numbers."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.factors import Split, empty_factors
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.base import Side
from trainables.layers.kinds.registry import Transposed, kind_of
from trainables.layers.modes import evaluating, plain_attention
from trainables.layers.tracing import watching
from trainables.runtime.batches import Inputs, forward, sample_count
from trainables.surgery.groups import Group

Sizes = tuple[int, ...]


@dataclass(frozen=True)
class Linear:
    """A product of two matrices, by their shapes."""

    inputs: Sizes
    weight: Sizes


@dataclass(frozen=True)
class Convolution:
    """A convolution, by the shapes of its inputs and of its weight, which is laid out as in PyTorch."""

    inputs: Sizes
    weight: Sizes
    stride: Sizes
    padding: Sizes
    dilation: Sizes
    groups: int
    transposed: bool

    @property
    def units(self) -> int:
        return self.weight[1] * self.groups if self.transposed else self.weight[0]


@dataclass(frozen=True)
class Attention:
    """Attention's two products and its softmax, in which no weight takes part."""

    inputs: Sizes  # Samples, heads, tokens and the size of a head.


Operation = Linear | Convolution | Attention


class LayerOperations:
    """The operations of a model's weighted layers, for one batch and at any widths of its groups."""

    def __init__(self, model: nn.Module, batch: Inputs, groups: Sequence[Group]) -> None:
        self._layers, self._groups, self._samples = weighted_layers(model), groups, sample_count(batch)
        self._calls: dict[str, list[tuple[Sizes, Sizes]]] = defaultdict(list)
        with torch.no_grad(), evaluating(model), plain_attention(), watching(self._layers, self._note):
            forward(model, batch)
        self._head_sizes = {
            piece.layer: group.head_size for group in groups if group.head_size for piece in group.consumers
        }
        self._losing_groups = {each.layer for group in groups for each in group.attributes}

    @property
    def names(self) -> list[str]:
        """The names of the layers that are called, in the order in which they run."""
        return [*self._calls]

    def width(self, name: str, side: Side, kept: Sequence[int]) -> int:
        """A layer's width on one side, with `kept` units left in each group."""
        return kind_of(layer := self._layers[name]).width(layer, side) - sum(
            (group.width - left) * piece.positions.shape[1]
            for group, left in zip(self._groups, kept, strict=True)
            for piece in group.slices
            if (piece.layer, piece.side) == (name, side)
        )

    def of(self, name: str, inputs: int, outputs: int) -> tuple[Operation, ...]:
        """A layer's operations at those widths. A reader of heads has attention's, which shrink with it."""
        layer, found = self._layers[name], list[Operation]()
        for entered, left in self._calls[name]:
            if not isinstance(layer, nn.Linear):
                found.append(_convolution(layer, entered, left, inputs, outputs, name in self._losing_groups))
                continue
            if head_size := self._head_sizes.get(name):
                tokens = max(1, math.prod(entered[:-1]) // self._samples)
                found.append(Attention((self._samples, inputs // head_size, tokens, head_size)))
            found.append(Linear((math.prod(entered[:-1]), inputs), (outputs, inputs)))
        return tuple(found)

    def of_factors(self, name: str, split: Split) -> tuple[Operation, ...]:
        """The operations of the two factors that would stand for a layer of the dense model."""
        layer, found = self._layers[name], list[Operation]()
        (outputs, inputs), factors = layer.weight.shape[:2], empty_factors(layer, split)
        if isinstance(layer, nn.Linear):
            second = (each for each in self.of(name, split.rank, outputs) if isinstance(each, Linear))
            return *self.of(name, inputs, split.rank), *second
        for entered, left in self._calls[name]:
            later = len(entered) - len(layer.kernel_size) + split.form  # The second factor's axes start here.
            between = (*left[:later], *entered[later:])
            found.append(_convolution(factors[0], entered, between, inputs, split.rank, False))
            found.append(_convolution(factors[1], between, left, split.rank, outputs, False))
        return tuple(found)

    def _note(self, name: str, received: Tensor, output: Tensor) -> None:
        self._calls[name].append((tuple(received.shape), tuple(output.shape)))


def _convolution(
    layer: Any, entered: Sizes, left: Sizes, inputs: int, outputs: int, loses_groups: bool
) -> Convolution:
    groups = layer.groups
    if loses_groups or kind_of(layer).follows_its_inputs(layer):
        inputs = groups = outputs * layer.groups // layer.out_channels
    axes, transposed = len(layer.kernel_size), isinstance(layer, Transposed)
    shape = (math.prod(entered[: -axes - 1]), inputs, *entered[-axes:])
    channels = (inputs, outputs // groups) if transposed else (outputs, inputs // groups)
    # Padding comes from the sizes, since a layer may pad by a word such as "same", or in its `forward`.
    sizes = zip(entered[-axes:], left[-axes:], layer.stride, layer.dilation, layer.kernel_size, strict=True)
    padding = [
        max(0, (out - 1) * step + gap * (kernel - 1) + 2 - n) // 2 for n, out, step, gap, kernel in sizes
    ]
    return Convolution(
        shape,
        (*channels, *layer.kernel_size),
        layer.stride,
        layer.padding if transposed else tuple(padding),
        layer.dilation,
        groups,
        transposed,
    )
