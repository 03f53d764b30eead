"""The table of layers' times as a stage: measured once for a model, a machine and a runtime."""

import importlib.metadata
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from search_spaces.sections.latency import Latency, LatencyTable
from trainables.latency.runtimes import Runtime, device_name, runtime_for
from trainables.latency.table import measure_table
from trainables.outcome import Epoch
from trainables.runtime.batches import Inputs, shapes_of
from trainables.storage.stage_files import MANIFEST
from trainables.task import Task
from trainables.training.stages import Stage, StageWriter, fetch


@dataclass(frozen=True)
class LayerTiming(Stage):
    """Each layer's time over a grid of widths. All seeds share it, since it does not depend on weights."""

    title: ClassVar[str] = "layer timing"

    hardware: str

    def inputs(self, task: Task) -> Any:
        latency = task.conditions.latency or Latency()
        runtime = [latency.runtime, importlib.metadata.version(latency.runtime), torch.get_num_threads()]
        groups = [[group.producers, group.step] for group in task.groups]
        return [runtime, device_name(latency, task.device), shapes_of(timed_inputs(task)), groups]

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        table = measure_table(runtime_of(task), task.structure.dense(), task.structure, timed_inputs(task))
        writer.put("table", {"json": torch.tensor([*table.model_dump_json().encode()], dtype=torch.uint8)})
        return []


def latency_table(task: Task, hardware: str) -> LatencyTable:
    """Fetch or measure the table for a task that has none. A noisy one is not kept for the next study."""
    result = fetch(LayerTiming(0, hardware), task)
    table = LatencyTable.model_validate_json(result.get("table")["json"].numpy().tobytes())
    if table.is_noisy:
        (result.folder / MANIFEST).remove()
    return table


def runtime_of(task: Task) -> Runtime:
    probes = task.data.probes()
    return runtime_for(task.conditions.latency, task.device, probes, task.data.has_free_length)


def timed_inputs(task: Task) -> Inputs:
    """The batch that a latency budget is for: `latency.batch_size` samples, and texts of median length."""
    inputs, _ = task.data.train.typical((task.conditions.latency or Latency()).batch_size)
    return inputs
