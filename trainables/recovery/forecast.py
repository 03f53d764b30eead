"""What calibration, a refit and optimal widths will take, from the layers' shapes.

Their matrix products and passes over memory are counted roughly, and priced by this machine's speeds.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from trainables.data.tokens import Tokens
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.tracing import trace
from trainables.recovery.calibration.layer_rows import rows_wanted
from trainables.recovery.calibration.samples import are_mirrored
from trainables.runtime.seeds import seeded_generator
from trainables.training.speeds import Speeds


@dataclass(frozen=True)
class _Layer:
    inputs: int  # Of one unit.
    units: int
    groups: int
    rows: float  # That calibration draws.

    @property
    def gram(self) -> int:
        """The entries of H."""
        return self.groups * self.inputs**2

    @property
    def gram_times_weights(self) -> int:
        return self.inputs**2 * self.units

    @property
    def factoring(self) -> float:
        """A Cholesky factor of H takes a sixth of these products, at a third of their speed."""
        return self.gram * self.inputs / 2


class RecoveryForecast:
    """In seconds of one worker. A `share` is the pruned model's size over the dense one's."""

    def __init__(self, speeds: Speeds) -> None:
        self._speeds, self._task = speeds, speeds.task
        train = self._task.data.train
        self._samples = min(self._task.conditions.calibration, len(train))
        self._copies = 2 if are_mirrored(self._task) else 1
        self._length = self._longer = 1.0
        if isinstance(train.inputs, Tokens):  # Calibration prefers long texts.
            lengths = train.inputs.lengths
            drawn = lengths[train.calibration_rows(self._samples, seeded_generator(0))].mean()
            self._longer, self._length = (
                drawn / lengths.mean(),
                drawn / lengths[train.inputs.typical_rows(4)].max(),
            )

    def calibration(self) -> float:
        speeds, layers = self._speeds, self._layers
        sums = sum(each.rows * (0.6 * each.gram + min(each.units, 1024) ** 2) for each in layers)
        rows = sum(each.rows * (each.groups * each.inputs + each.units) for each in layers)
        return (
            self._pass(2.5 * self._copies * self._samples)
            + speeds.products(sums, torch.float32)
            + speeds.passes(8 * rows + 4 * self.calibration_bytes())
            + speeds.calls(3000 * len(layers))
        )

    def calibration_bytes(self) -> float:
        return 4 * sum(
            each.gram + 2 * each.inputs * each.units + each.rows / self._copies * (each.units + 2)
            for each in self._layers
        )

    def refit(self, share: float, masked: bool) -> float:
        speeds, layers, left = self._speeds, self._layers, 1 if masked else share
        sums = sum(each.rows * (0.6 * each.gram + each.inputs * each.units) for each in layers) / self._copies
        solving = left**1.5 * sum(4 * each.factoring + 3 * each.gram_times_weights for each in layers)
        if masked:  # Conjugate gradients, twice.
            steps = (
                min(max(2e10, 8 * each.gram_times_weights), 60 * each.gram_times_weights) for each in layers
            )
            solving += 2 * sum(steps)
        return (
            self._pass(1.5 * self._samples, left)
            + speeds.products(left * sums, torch.float32)
            + speeds.products(solving)
            + speeds.passes(2 * self.calibration_bytes() + left * 80 * sum(each.gram for each in layers))
            + speeds.calls((15_000 if masked else 3000) * len(layers))
        )

    def allocation(self, masked: bool) -> float:
        speeds, layers = self._speeds, self._layers
        seconds = speeds.products(sum(each.factoring + 2 * each.gram_times_weights for each in layers))
        seconds += speeds.passes(40 * sum(each.gram for each in layers)) + speeds.calls(2000 * len(layers))
        if masked:
            return seconds
        # Three widths of each group are tried, from that group's layer on.
        tries = 3 * len(self._task.groups)
        samples = min(max(0.7 * self._copies * self._samples / max(tries, 1), 16), 128, self._samples / 8)
        return seconds + 0.6 * tries * self._pass(samples)

    def surgeon(self, masked: bool) -> float:
        """The order of `obs`, for every width at once."""
        speeds, layers = self._speeds, self._layers
        if masked:
            return self.allocation(masked)
        readers = {piece.layer for group in self._task.groups for piece in group.consumers}
        layers = [self._by_name[name] for name in readers & self._by_name.keys()]
        return (
            speeds.products(sum(3 * each.factoring + each.gram_times_weights for each in layers))
            + speeds.passes(8 * 16 * sum(each.gram + each.inputs * each.units for each in layers))
            + speeds.calls(150 * sum(group.width for group in self._task.groups))
            + self.allocation(masked)
        )

    def _pass(self, samples: float, share: float = 1) -> float:
        return self._speeds.forward(samples * self._longer, share)

    @property
    def _layers(self) -> list[_Layer]:
        return [*self._by_name.values()]

    @cached_property
    def _by_name(self) -> dict[str, _Layer]:
        model, found = self._speeds.dense, {}
        layers = weighted_layers(model)
        for call in trace(model, self._task.data.example()):
            if call.name in layers:
                weights = unit_rows(layer := layers[call.name])
                units, inputs = len(weights), weights[0].numel()
                positions = max(math.prod(call.output_shape) / units, 1)
                positions *= self._length if positions > 1 else 1
                samples = self._copies * self._samples
                rows = min(samples * positions, rows_wanted(inputs))
                found[call.name] = _Layer(inputs, units, getattr(layer, "groups", 1), rows)
        return found
