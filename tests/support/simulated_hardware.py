"""A runtime whose every time is known, so that latency budgets are tested without a clock."""

import math
from dataclasses import dataclass

import torch
from torch import nn

from trainables.latency.operations import Attention, Linear
from trainables.latency.runtimes import Runtime
from trainables.latency.table import measure_table, timed_inputs
from trainables.layers.kinds.base import AddedLayer
from trainables.runtime.batches import forward


@dataclass
class Simulated(Runtime):
    """A MAC takes a nanosecond, in whole blocks of units. Its calls return their seconds."""

    block: int = 1
    fixed: float = 0  # Nanoseconds of each whole model.
    surprise: float = 1  # A factor on the time of each model with EDMD's block, which no table foresees.

    def load(self, model):
        surprise = self.surprise if any(isinstance(each, AddedLayer) for each in model.modules()) else 1

        def with_inputs(inputs):
            seconds = surprise * self.of_model(model, inputs)
            return lambda: seconds

        return with_inputs

    def prepare(self, operation):
        if isinstance(operation, Attention):
            return lambda: 0.0
        if isinstance(operation, Linear):
            return lambda: self._product(operation.inputs[0], operation.weight)
        geometry = operation.stride, operation.padding, operation.dilation, operation.groups
        x, weight = (torch.empty(shape, device="meta") for shape in (operation.inputs, operation.weight))
        positions = nn.functional.conv2d(x, weight, None, *geometry)[:, 0].numel()
        return lambda: self._product(positions, operation.weight)

    def seconds(self, call):
        found = call()
        return sum(found) if isinstance(found, list) else found

    def seconds_waited(self):
        return 0

    @torch.no_grad()
    def of_model(self, model, inputs):
        times = [self.fixed / 1e9]

        def note(layer, _, output):
            times.append(self._product(output.numel() // len(layer.weight), layer.weight.shape))

        layers = [each for each in model.modules() if isinstance(each, nn.Linear | nn.Conv2d)]
        hooks = [layer.register_forward_hook(note) for layer in layers]
        forward(model.eval(), inputs)
        for hook in hooks:
            hook.remove()
        return sum(times)

    def share_of(self, model, task):
        inputs = timed_inputs(task)
        return self.of_model(model, inputs) / self.of_model(task.initial_model(0), inputs)

    def table_for(self, task):
        return measure_table(self, task.initial_model(0), task.structure, timed_inputs(task))

    def _product(self, positions, weight):
        return positions * self.block * math.ceil(weight[0] / self.block) * math.prod(weight[1:]) / 1e9
