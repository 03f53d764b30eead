"""The parameters' path through one epoch of the dense run."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from trainables.surgery.masks import flattened
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.trainer import Trainer

MAX_INTERVALS = 512
MAX_BYTES = 8 << 30


def recorded_steps(steps: int, parameters: int) -> range:
    """Every step from 0, or evenly spaced ones that end with the last, when all would be too many."""
    room = max(2, min(MAX_INTERVALS, MAX_BYTES // (4 * parameters) - 1))
    stride = math.ceil(steps / room)
    return range(steps % stride, steps + 1, stride)


@dataclass(frozen=True)
class SnapshotFile:
    """A file of float32 rows. It is read, not mapped: a mapped page would count as this process's memory."""

    file: Any
    shape: tuple[int, int]

    def __getitem__(self, part: tuple[slice, slice]) -> np.ndarray:
        rows, columns = (range(length)[wanted] for length, wanted in zip(self.shape, part, strict=True))
        values = np.empty((len(rows), len(columns)), np.float32)
        for row, target in zip(rows, values, strict=True):
            self.file.seek(values.itemsize * (row * self.shape[1] + columns.start))
            self.file.readinto(target)
        return values


@contextmanager
def record_epoch(task: Task, run: DenseRun, epoch: int) -> Iterator[SnapshotFile]:
    """Replay the epoch from its checkpoint. Yields one row of θ for each snapshot, held on disk."""
    start = run.after(epoch - 1, task)
    parameters = len(flattened(start.model))
    wanted = recorded_steps(task.data.train.batch_count(task.conditions.train.batch_size), parameters)
    with tempfile.TemporaryFile(dir=task.scratch) as file:

        def record(steps_done: int) -> None:
            if steps_done in wanted:
                file.write(flattened(start.model).float().cpu().numpy().data)

        record(0)
        Trainer(start.model, start.rest, task, run.seed).epoch(after_step=record)
        file.flush()
        yield SnapshotFile(file, (len(wanted), parameters))
