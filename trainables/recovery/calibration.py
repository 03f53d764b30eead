"""What calibration has found, as a stage that all methods and budgets share."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torch import nn

from trainables.outcome import Epoch
from trainables.recovery.calibrating import calibrate
from trainables.recovery.samples import Samples, are_mirrored
from trainables.task import Task
from trainables.training.checkpoints import Tensors, packed, unpacked
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage, StageWriter, TrainingRun, fetch


class Calibration:
    """Of one model, before it is pruned. A layer's part is read only when it is asked for."""

    def __init__(self, read: Callable[[str], Tensors], task: Task, seed: int) -> None:
        self._read, self._task, self._seed = read, task, seed
        self._layers = {name: entry.tolist() for name, entry in read("layers").items()}
        self.sum_takers = {name for name, (_, _, takes_sum) in self._layers.items() if takes_sum}

    def __contains__(self, layer: str) -> bool:
        return layer in self._layers

    def samples(self, model: nn.Module) -> Samples:
        return Samples(self._task, self._seed, int(self._read("batches")["size"]), model)

    def moments(self, layer: str) -> Tensors:
        """What a `LayerError` is made of."""
        return self._on_device(f"moments-{self._layers[layer][0]}")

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
        calibrate(self.run.model(task, self.epoch), task, self.seed, writer.put)
        return []

    def open(self, task: Task) -> Calibration:
        return Calibration(fetch(self, task).get, task, self.seed)

    def __str__(self) -> str:
        return f"{self.title} after {'' if self.epoch is None else f'epoch {self.epoch} of '}{self.run}"


@contextmanager
def calibrated_for_now(model: nn.Module, task: Task, seed: int) -> Iterator[Calibration]:
    """Of a model that only one trial has."""
    with tempfile.TemporaryDirectory(prefix="calibration-", dir=task.scratch) as folder:

        def put(name: str, tensors: Tensors) -> None:
            Path(folder, name).write_bytes(packed(tensors))

        calibrate(model, task, seed, put)
        yield Calibration(lambda name: unpacked(Path(folder, name).read_bytes()), task, seed)
