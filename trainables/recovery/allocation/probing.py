"""Trying other weights in a few layers, on the calibration samples that were held out."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.copying import copied
from trainables.layers.finding import per_unit, unit_axis
from trainables.layers.number_types import widened
from trainables.recovery.calibration.readers import set_weights
from trainables.recovery.calibration.recording import OtherPath, Recording, Replay
from trainables.recovery.calibration.samples import temperature_for
from trainables.recovery.calibration.stage import Calibration
from trainables.runtime.batches import Outputs, forward
from trainables.task import Task

# All tries together run over about as many samples as this share of the calibration data.
_SHARE_OF_A_PASS = 0.7
_SAMPLES = (16, 128)
_FEWEST_SAMPLES = 4
_LARGEST_ERROR = 1e30


@dataclass(frozen=True)
class Change:
    """A layer's other weights, as a matrix, and what is then added to its outputs."""

    weights: Tensor
    shift: Tensor


class Probe:
    """Tries changes, running the model from the first changed layer on. It is false with too few samples."""

    def __init__(self, model: nn.Module, calibration: Calibration, task: Task, tries: int) -> None:
        self._model, self._objective = widened(copied(model)).eval(), task.objective
        self._temperature = temperature_for(task)
        samples = calibration.samples(model)
        wanted = int(_SHARE_OF_A_PASS * samples.count / max(tries, 1))
        self._batches = [
            _Batch(self._model, each)
            for each in samples.held_out_batches(min(max(wanted, _SAMPLES[0]), _SAMPLES[1]))
        ]
        self._count = sum(self._objective.samples_in(each.inputs) for each in self._batches)

    def __bool__(self) -> bool:
        return self._count >= _FEWEST_SAMPLES

    def error_with(self, changes: Mapping[str, Change]) -> float:
        """How far the model's outputs move under these changes."""
        with ExitStack() as changed:
            for name, change in changes.items():
                changed.enter_context(_changed(self._model.get_submodule(name), change))
            errors = [
                self._objective.divergence(each.outputs_after([*changes]), each.outputs, self._temperature)
                * self._objective.samples_in(each.inputs)
                for each in self._batches
            ]
        return float(
            (torch.stack(errors).sum() / self._count).nan_to_num(_LARGEST_ERROR, _LARGEST_ERROR).clamp_min(0)
        )


class _Batch:
    def __init__(self, model: nn.Module, inputs: Any) -> None:
        self._model, self.inputs, self._recording = model, inputs, Recording(model, inputs)
        self.outputs, self._unchanged = self._recording.outputs, Replay(self._recording, inputs)

    def outputs_after(self, layers: list[str]) -> Outputs:
        calls = self._recording.calls
        if self._recording.is_complete and calls.keys() >= set(layers):
            with suppress(OtherPath):
                if self._unchanged.has_passed(first := min(calls[name][0] for name in layers)):
                    self._unchanged = Replay(self._recording, self.inputs)
                self._unchanged.run_until(first)
                onward = copy.copy(self._unchanged)
                onward.values = copy.deepcopy(onward.values)
                return onward.finish()
        return forward(self._model, self.inputs)


@contextmanager
def _changed(layer: Any, change: Change) -> Iterator[None]:
    def shifted(_: nn.Module, __: Any, z: Tensor) -> Tensor:
        return z.add_(per_unit(change.shift.to(z), z, unit_axis(layer)))

    own = layer.weight.clone()
    set_weights(layer, change.weights)
    with layer.register_forward_hook(shifted):
        yield
    layer.weight.copy_(own)
