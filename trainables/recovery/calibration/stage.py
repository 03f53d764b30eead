"""What calibration has found, as a stage that all methods and budgets share."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from search_spaces.errors import first_line
from trainables.layers.copying import copied
from trainables.layers.finding import per_unit, unit_axis, weighted_layers
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.modes import in_eval_mode, recurrent_gradients
from trainables.layers.number_types import widened
from trainables.layers.tracing import trace
from trainables.outcome import Diverged, Epoch, NotApplicable
from trainables.recovery.by_block.calibration import calibrate_by_block
from trainables.recovery.calibration.every_output import label_free_loss, show_every_output
from trainables.recovery.calibration.layer_rows import LayerRows, Put, Seen, rows_wanted
from trainables.recovery.calibration.readers import Reader, Readers
from trainables.recovery.calibration.recording import OtherPath, Replay
from trainables.recovery.calibration.samples import (
    CalibrationSamples,
    are_mirrored,
    batch_size_for,
    recorder,
    temperature_for,
)
from trainables.runtime.batches import Inputs
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.progress import tracked
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.forecast import Forecast
from trainables.training.resuming import Tensors, packed, unpacked
from trainables.training.stages import Stage, StageWriter, TrainingRun, fetch

_LEAST_SHARE_OF_SUM = 0.01  # A unit that adds less would need huge weights to correct the shortcut.


class Calibration:
    """What calibration has found of one unpruned model. A layer's part is read only when it is asked for."""

    def __init__(
        self, read: Callable[[str], Tensors], task: Task, seed: int, dense: Callable[[], nn.Module]
    ) -> None:
        """`dense` gives the unpruned model, which a refit by block runs beside the pruned one."""
        self._read, self._task, self.seed, self.dense = read, task, seed, dense
        self._layers = {name: entry.tolist() for name, entry in read("layers").items()}
        self.sum_takers = {name for name, (_, _, takes_sum) in self._layers.items() if takes_sum}

    def __contains__(self, layer: str) -> bool:
        return layer in self._layers

    def samples(self, model: nn.Module) -> CalibrationSamples:
        return CalibrationSamples(self._task, self.seed, int(self._read("batches")["size"]), model)

    def moments(self, layer: str) -> Tensors:
        """The stored tensors that a layer's `LayerError` is made of."""
        key = self._layers[layer][0]
        apart = self._on_device(f"gradients-{key}") if self._task.by_block else {}
        return self._on_device(f"moments-{key}") | apart

    def block_errors(self) -> Tensor:
        """For a calibration by block, what dropping each block would add to the loss."""
        return self._read("blocks")["errors"]

    def rows(self, layer: str) -> Iterator[tuple[int, Tensors]]:
        """Each batch's number, and the rows that were drawn from it."""
        key, files, _ = self._layers[layer]
        for file in range(files):
            batches: dict[int, Tensors] = defaultdict(dict)
            for name, value in self._on_device(f"rows-{key}-{file}").items():
                batch, _, part = name.partition(".")
                batches[int(batch)][part] = value
            yield from sorted(batches.items())

    def _on_device(self, name: str) -> Tensors:
        return {key: value.to(self._task.device) for key, value in self._read(name).items()}


@dataclass(frozen=True)
class CalibrationRun(Stage):
    """The calibration of the model that a run of training has given."""

    title: ClassVar[str] = "calibration"
    version: ClassVar[int] = 4

    run: TrainingRun
    epoch: int | None = None  # None is the last.

    @classmethod
    def after(cls, epoch: int, run: DenseRun, task: Task) -> "CalibrationRun":
        return cls(run.seed, run, None if epoch == run.recipe(task).epochs else epoch)

    def needs(self) -> list[Stage]:
        return [self.run]

    def inputs(self, task: Task) -> Any:
        return [task.conditions.calibration, are_mirrored(task)]

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        calibrate(self.run.view(task, self.epoch), task, self.seed, writer.put)
        return []

    def forecast(self, task: Task) -> Forecast:
        return calibration_forecast(task)

    def open(self, task: Task) -> Calibration:
        return Calibration(fetch(self, task).get, task, self.seed, partial(self.run.view, task, self.epoch))

    def __str__(self) -> str:
        return f"{self.title} after {'' if self.epoch is None else f'epoch {self.epoch} of '}{self.run}"


@contextmanager
def calibrated_for_now(model: nn.Module, task: Task, seed: int) -> Iterator[Calibration]:
    """Calibrate a model that only one trial has. The results last as long as the `with` block."""
    with tempfile.TemporaryDirectory(prefix="calibration-", dir=task.scratch) as folder:

        def put(name: str, tensors: Tensors) -> None:
            Path(folder, name).write_bytes(packed(tensors))

        calibrate(model, task, seed, put)
        dense = copied(model) if task.by_block else model  # The model itself is about to be pruned.
        yield Calibration(lambda name: unpacked(Path(folder, name).read_bytes()), task, seed, lambda: dense)


@lru_cache(maxsize=4)
def calibration_forecast(task: Task) -> Forecast:
    """What a calibration takes. A refit, an allocation and the order of `obs` each take about as much."""
    layers = weighted_layers(model := task.initial_view(seed=0))
    samples = min(task.conditions.calibration, len(task.data.train))
    found = Forecast(samples=2 * samples * (1 + are_mirrored(task)))
    for call in (call for call in trace(model, task.data.example()) if call.name in layers):
        units, inputs = unit_rows(layers[call.name]).flatten(1).shape
        rows = min(samples * math.prod(call.output_shape) / units, rows_wanted(inputs))
        stored = inputs**2 + (inputs + units) * units + rows * (units + 2)  # H, W, G and the targets.
        if task.by_block:
            if call.name in task.ignored:
                continue
            rows, stored = samples * task.data.input_shape[0], inputs * (inputs + units)
        found += Forecast(products=inputs**2 * (rows / 3 + inputs + units), stored_bytes=4 * stored)
    return found


class CannotCalibrate(NotApplicable):
    """The model's own code cannot be recorded, or run backward."""


def calibrate(model: nn.Module, task: Task, seed: int, put: Put) -> None:
    """Run the model forward and back, without labels. Store each layer's H and G, and a refit's rows."""
    try:
        (calibrate_by_block if task.by_block else _calibrate)(model, task, seed, put)
    except (RuntimeError, TypeError, ValueError, OtherPath) as error:
        raise_if_out_of_memory(error)
        raise CannotCalibrate(
            f"the model cannot be calibrated ({type(error).__name__}: {first_line(error)}), as the refit, "
            "optimal widths and factors need."
        ) from error


@torch.enable_grad()
def _calibrate(model: nn.Module, task: Task, seed: int, put: Put) -> None:
    model = in_eval_mode(widened(copied(model))).requires_grad_(False)
    show_every_output(model)
    batch_size, keys = (
        batch_size_for(model, task),
        {name: key for key, (name, _) in enumerate(model.named_modules())},
    )
    samples, readers_for = CalibrationSamples(task, seed, batch_size, model), recorder(model)
    generator = seeded_generator(seed, "calibration rows")
    layers: dict[str, LayerRows] = {}

    def take_in(batch: int, inputs: Inputs, anew: bool) -> None:
        readers = readers_for(inputs, anew)
        wanted = [name for name in readers.by_name if name not in layers or layers[name].wants_more]
        with recurrent_gradients(model):
            seen, outputs = _run(readers, wanted, inputs)
        loss = label_free_loss(task.objective, outputs, generator, temperature_for(task))
        if not loss.isfinite():
            raise Diverged(
                "the model's outputs on the calibration data are NaN or infinite. Check its values."
            )
        for name, each, gradient in zip(wanted, seen, _gradients(loss, seen), strict=True):
            rows = layers.setdefault(name, LayerRows(each.reader.layer, keys[name], samples, put))
            rows.add(batch, each, gradient, generator)

    for batch, inputs in enumerate(tracked(samples, "calibrating")):
        try:
            take_in(batch, inputs, anew=False)
        except OtherPath:
            take_in(batch, inputs, anew=True)
    put("layers", {name: rows.close() for name, rows in layers.items() if rows.has_rows})
    put("batches", {"size": torch.tensor(batch_size)})


def _run(readers: Readers, wanted: list[str], inputs: Inputs) -> tuple[list[Seen], Any]:
    replay, seen = Replay(readers.recording, inputs), []
    for reader in map(readers.by_name.__getitem__, wanted):
        replay.run_until(reader.step)
        x, shortcut = reader.received(replay.values)
        z = replay.advance().requires_grad_()
        replay.values[reader.step.name] = z.clone()  # An activation may work in place.
        seen.append(Seen(reader, x, z, *_target(reader, z.detach(), shortcut)))
    return seen, replay.finish()


def _target(reader: Reader, z: Tensor, shortcut: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """What a refit aims at, and the shortcut's factor. Ahead of a sum, that is the sum in the units of z."""
    if reader.slope is None or shortcut is None:
        return z, None
    matters = reader.slope.abs() * z[0].norm() > _LEAST_SHARE_OF_SUM * shortcut[0].norm()
    share = reader.slope.reciprocal().where(matters, 0)
    return z.addcmul(shortcut, per_unit(share, z, unit_axis(reader.layer))), share


def _gradients(loss: Tensor, seen: list[Seen]) -> list[Tensor]:
    """The gradient at each layer's output z. Where none arrives, an error counts by its size beside z."""
    outputs = [each.z for each in seen]
    found = torch.autograd.grad(loss, outputs, allow_unused=True) if loss.requires_grad and seen else None
    return [
        torch.ones_like(z) / z.detach()[0].norm().clamp_min(1e-12) if gradient is None else gradient
        for z, gradient in zip(outputs, found or [None] * len(seen), strict=True)
    ]
