"""The latency of the dense and the selected models, measured on one node once the last trial has ended."""

import socket
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ray
import torch

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.ranking import selected_trials
from orchestrator.ledger.rows import Row
from orchestrator.search.plan import Plan
from search_spaces.facts import LatencySetting
from trainables.batches import Inputs, moved_to, sample_count
from trainables.deploy.latency import time_model
from trainables.deploy.model_file import load_model
from trainables.storage.trial_files import PROBES
from trainables.worker.devices import GrantedResources, settle_into

Timings = tuple[LatencySetting, list[dict[str, float]]]

_LARGEST_BATCH, _SMALLEST_BATCH = 256, 16
_CPU_MACS_A_BATCH = 1 << 32


def untimed_rows(ledger: Ledger, folder: StudyFolder) -> list[Row]:
    """All that should have a latency if any lacks it, so that they are timed together. A dense one first."""
    selected = selected_trials(ledger.rows)
    rows = [row for row in ledger.rows if row.trial in selected or (row.complete and row.is_unpruned)]
    rows = [row for row in rows if folder.model_file(row.trial).is_file()]
    rows.sort(key=lambda row: row.spec.phase != "dense")
    return (
        rows
        if any("speedup" not in row.later_values for row in rows) and rows[0].spec.phase == "dense"
        else []
    )


def time_rows(plan: Plan, ledger: Ledger, folder: StudyFolder, granted: GrantedResources | None) -> None:
    """With `granted`, on a worker. Without, in this process and on its CPU."""
    if not (rows := untimed_rows(ledger, folder)):
        return
    val = plan.task.data.val
    size = val.fitting(_LARGEST_BATCH)
    if not (granted and granted.on_gpu):
        size = min(size, max(_SMALLEST_BATCH, _CPU_MACS_A_BATCH // plan.task.dense_macs))
    batch, _ = (plan.task.data.train if plan.task.data.has_free_length else val).typical(size)
    files = [folder.model_file(row.trial) for row in rows]
    if granted:
        remote: Any = ray.remote(num_cpus=granted.cpu, num_gpus=granted.gpu)(_time_on_worker)
        models = [ray.put(file.read_bytes()) for file in files]
        setting, times = ray.get(remote.remote(models, folder.probes_file.read_bytes(), batch, granted))
    else:
        threads = torch.get_num_threads()
        torch.set_num_threads(GrantedResources.of(plan.study.resources, has_gpus=False).threads)
        try:
            setting, times = _time_files(files, folder.path, batch, torch.device("cpu"))
        finally:
            torch.set_num_threads(threads)
    ledger.set_latencies(setting, dict(zip(rows, times, strict=True)))


def _time_on_worker(models: list[Any], probes: bytes, batch: Inputs, granted: GrantedResources) -> Timings:
    with tempfile.TemporaryDirectory(prefix="prunetune-") as home:
        Path(home, PROBES).write_bytes(probes)
        files = [Path(home, str(number)) for number in range(len(models))]
        for file, model in zip(files, models, strict=True):
            file.write_bytes(ray.get(model))
        return _time_files(files, Path(home), batch, settle_into(granted))


def _time_files(files: Iterable[Path], home: Path, batch: Inputs, device: torch.device) -> Timings:
    models, batch = (load_model(file, home).to(device) for file in files), moved_to(batch, device)
    dense = next(models)
    times = [time_model(dense, dense, batch) | {"speedup": 1.0, "batch_speedup": 1.0}]
    times += [time_model(model, dense, batch) for model in models]
    setting = LatencySetting(
        node=socket.gethostname(),
        device=torch.cuda.get_device_name() if device.type == "cuda" else "CPU",
        threads=torch.get_num_threads(),
        batch=sample_count(batch),
    )
    return setting, times
