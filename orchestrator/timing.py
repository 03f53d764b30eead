"""The latency of the dense and the selected models, measured on one node once the last trial has ended."""

import socket
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import ray
import torch
from torch import Tensor

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import Row, selected_trials
from trainables.deploy.latency import time_model
from trainables.deploy.model_file import load_model
from trainables.task import Task
from trainables.worker.devices import GrantedResources, settle_into

_LARGEST_BATCH, _SMALLEST_BATCH = 256, 16
_CPU_MACS_A_BATCH = 1 << 32


def untimed_rows(ledger: Ledger, folder: StudyFolder) -> list[Row]:
    """All that should have a latency if any lacks it, so that they are timed together. A dense one first."""
    selected = selected_trials(ledger.rows)
    rows = [
        row for row in ledger.rows if row.trial in selected or (row.complete and row.spec.phase == "dense")
    ]
    rows = [row for row in rows if folder.model_file(row.trial).is_file()]
    rows.sort(key=lambda row: row.spec.phase != "dense")
    return (
        rows
        if any("speedup" not in row.later_values for row in rows) and rows[0].spec.phase == "dense"
        else []
    )


def time_rows(task: Task, ledger: Ledger, folder: StudyFolder, granted: GrantedResources | None) -> None:
    """With a `grant`, on a worker. Without, in this process and on its CPU."""
    if not (rows := untimed_rows(ledger, folder)):
        return
    size = task.data.val.fitting(_LARGEST_BATCH)
    if not (granted and granted.on_gpu):
        size = min(size, max(_SMALLEST_BATCH, _CPU_MACS_A_BATCH // task.dense_macs))
    batch, _ = task.data.val.take(np.arange(size) % len(task.data.val))
    files = [folder.model_file(row.trial) for row in rows]
    if granted:
        remote: Any = ray.remote(num_cpus=granted.cpu, num_gpus=granted.gpu)(_time_on_worker)
        setting, times = ray.get(
            remote.remote([ray.put(file.read_bytes()) for file in files], batch, granted)
        )
    else:
        threads = torch.get_num_threads()
        torch.set_num_threads(GrantedResources.of(task.study.resources, has_gpus=False).threads)
        try:
            setting, times = _time_files(files, batch, folder.code)
        finally:
            torch.set_num_threads(threads)
    ledger.set_latencies(setting, dict(zip(rows, times, strict=True)))


def _time_on_worker(
    models: list[Any], batch: Tensor, granted: GrantedResources
) -> tuple[dict[str, Any], list[dict[str, float]]]:
    with tempfile.TemporaryDirectory(prefix="prunetune-") as folder:
        files = [Path(folder, str(number)) for number in range(len(models))]
        for file, model in zip(files, models, strict=True):
            file.write_bytes(ray.get(model))
        return _time_files(files, batch.to(settle_into(granted)), None)


def _time_files(
    files: Iterable[Path], batch: Tensor, code: Path | None
) -> tuple[dict[str, Any], list[dict[str, float]]]:
    first, *others = files
    dense = load_model(first, code).to(batch.device)
    times = [time_model(dense, dense, batch) | {"speedup": 1.0, "batch_speedup": 1.0}]
    times += [time_model(load_model(file, code).to(batch.device), dense, batch) for file in others]
    device = torch.cuda.get_device_name() if batch.is_cuda else "CPU"
    setting = {"device": device, "threads": torch.get_num_threads(), "batch": len(batch)}
    return setting | {"node": socket.gethostname()}, times
