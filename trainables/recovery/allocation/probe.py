"""Really trying a change to a few layers, on samples that calibration has held out."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.copying import copied
from trainables.layers.finding import per_unit, unit_axis
from trainables.layers.modes import in_eval_mode
from trainables.layers.number_types import widened
from trainables.layers.stack import Stack
from trainables.recovery.calibration.every_output import divergence, show_every_output
from trainables.recovery.calibration.readers import set_weights
from trainables.recovery.calibration.recording import OtherPath, Recording, Replay
from trainables.recovery.calibration.samples import temperature_for
from trainables.recovery.calibration.stage import Calibration
from trainables.recovery.steps import Damage
from trainables.runtime.batches import Outputs, forward
from trainables.runtime.nested import map_leaves
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.groups import Group
from trainables.task import Task

# Where only duplicates or dead units have gone, found over expected is noise. So each ratio is held between
# these multiples of that over all tries.
_RATIO_BOUNDS = np.array([0.1, 30])
# All tries together run over about as many samples as this share of the calibration data.
_SHARE_OF_A_PASS = 0.7
_SAMPLES = (16, 128)
_FEWEST_SAMPLES = 4
_TEMPERATURES = (1.0, 2.0, 4.0)
_SAMPLES_THAT_COUNT = 16
_LARGEST_ERROR = 1e30


@dataclass(frozen=True)
class Change:
    """A layer's other weights, as a matrix, and what is then added to its outputs."""

    weights: Tensor
    shift: Tensor


class Probe:
    """Tries changes, running the model from the first changed layer on.

    It is false with too few samples, and for a language model, whose tries would grow as its depth squared.
    """

    def __init__(self, model: nn.Module, calibration: Calibration, task: Task, tries: int) -> None:
        self._count = 0
        if task.by_block:
            return
        self._model, self._objective = in_eval_mode(widened(copied(model))), task.objective
        show_every_output(self._model)
        samples = calibration.samples(model)
        wanted = int(_SHARE_OF_A_PASS * samples.count / max(tries, 1))
        self._batches = [
            _Batch(self._model, each)
            for each in samples.held_out_batches(min(max(wanted, _SAMPLES[0]), _SAMPLES[1]))
        ]
        self._count = sum(self._objective.samples_in(each.inputs) for each in self._batches)
        scores = [self._objective.class_scores(each.outputs[0]) for each in self._batches]
        self._temperature = max(temperature_for(task), _telling_temperature(scores))

    def __bool__(self) -> bool:
        return self._count >= _FEWEST_SAMPLES

    def error_with(self, changes: Mapping[str, Change], cut: tuple[Group, Tensor] | None = None) -> float:
        """How far the model's outputs move under these changes, and with a group's units really `cut`."""
        groups, units = ([cut[0]], cut[1]) if cut else ([], torch.zeros(0, dtype=torch.int64))
        rows = torch.stack([0 * units, units], dim=1)
        kept = Damage.of_cut(self._model, groups, rows).kept_outputs
        with ExitStack() as changed:
            for name, change in changes.items():
                if name in kept and len(change.shift) > 1:  # A reader may also give some of the units.
                    change = Change(change.weights, change.shift[kept[name]])
                changed.enter_context(_changed(self._model.get_submodule(name), change))
            changed.enter_context(cut_for_now(self._model, groups, rows))
            return self._error(
                self._outputs() if cut else (each.outputs_after([*changes]) for each in self._batches)
            )

    def error_without(self, stack: Stack, block: int) -> float:
        """How far the model's outputs move once that block is skipped."""
        with stack.skipping(self._model, {block: None}):
            return self._error(self._outputs())

    def _outputs(self) -> Iterator[Outputs]:
        return (forward(self._model, map_leaves(torch.clone, each.inputs)) for each in self._batches)

    def _error(self, outputs: Iterator[Outputs]) -> float:
        errors = [
            divergence(self._objective, found, each.outputs, self._temperature)
            * self._objective.samples_in(each.inputs)
            for found, each in zip(outputs, self._batches, strict=True)
        ]
        return float(
            (torch.stack(errors).sum() / self._count).nan_to_num(_LARGEST_ERROR, _LARGEST_ERROR).clamp_min(0)
        )


def _telling_temperature(scores: list[Tensor | None]) -> float:
    """The lowest temperature at which enough samples have a say, given each batch's class scores.

    A small change moves a sample's prediction in proportion to its doubt. A classifier is sure of nearly all
    its training samples, so at a temperature of 1 an error may be that of one or two of them.
    """
    if not (known := [each.double() for each in scores if each is not None]):
        return _TEMPERATURES[0]

    def samples_that_count(temperature: float) -> float:
        doubts = 1 - (torch.cat(known) / temperature).softmax(dim=1).square().sum(dim=1)
        return float(doubts.sum() ** 2 / doubts.square().sum())

    return next(
        (each for each in _TEMPERATURES if samples_that_count(each) >= _SAMPLES_THAT_COUNT), _TEMPERATURES[-1]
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


def ratio_bounds(found: float, expected: float) -> np.ndarray:
    """The least and the most that one try's error may be of the expected, from the sums over all tries."""
    return _RATIO_BOUNDS * (found / expected if found and expected else 1)
