"""Timing on one node while no trial runs: the layers before a latency study, and the winners after any."""

import socket
import tempfile
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ray
import torch
from ray.exceptions import RayError
from torch import nn

from orchestrator.cluster.nodes import last_line
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import Row, selected_trials
from orchestrator.search.plan import Plan
from search_spaces.errors import InputError, WorkError
from search_spaces.records.facts import LatencySetting
from search_spaces.sections.latency import Latency, LatencyTable
from trainables.checkpoint.model_file import load_model
from trainables.latency.runtimes import CannotRun, device_name, measure_share, runtime_for, time_model
from trainables.latency.table import latency_table, timed_inputs
from trainables.runtime.batches import Inputs, sample_count
from trainables.storage.trial_files import PROBES
from trainables.task import Task
from trainables.worker.grants import GrantedResources, settle_into, settled_for_a_while
from trainables.worker.node_check import hardware

_LARGEST_BATCH, _SMALLEST_BATCH = 256, 16
_CPU_MACS_A_BATCH = 1 << 32

Times = dict[str, float]


@dataclass(frozen=True)
class _Request:
    """How to time models, without the task, which may be large."""

    latency: Latency | None
    probes: Inputs
    free_length: bool
    batch: Inputs
    budget_inputs: Inputs  # None unless the study has a `latency` section.


@dataclass(frozen=True)
class _Timings:
    setting: LatencySetting
    times: list[Times]  # Empty for a model that the runtime cannot run.
    problems: list[str]


def time_layers(plan: Plan, task: Task, granted: GrantedResources | None) -> LatencyTable:
    """Time the model's layers on a worker with `granted`, or without it on this process's CPU."""
    if granted:
        try:
            table = ray.get(_remote(_time_layers_on_worker, granted).remote(task, granted))
        except RayError as error:
            raise WorkError(f"no worker could time the layers ({last_line(error)}).") from None
    else:
        with _threads_of_a_trial(plan):
            table = _table_or_problem(task)
    if isinstance(table, str):
        raise InputError(f"latency.runtime: {table} Or write `latency: {{runtime: torch}}`, in a new study.")
    return table


def untimed_rows(ledger: Ledger, folder: StudyFolder) -> list[Row]:
    """The winners and unpruned rows, dense first, if any of them lacks a latency. They are timed together."""
    selected = selected_trials(ledger.rows)
    rows = [row for row in ledger.rows if row.trial in selected or (row.complete and row.is_unpruned)]
    rows = [row for row in rows if folder.model_file(row.trial).is_file()]
    rows.sort(key=lambda row: row.spec.phase != "dense")
    is_due = any("speedup" not in row.later_values for row in rows) and rows[0].spec.phase == "dense"
    return rows if is_due else []


def time_rows(plan: Plan, ledger: Ledger, folder: StudyFolder, granted: GrantedResources | None) -> list[str]:
    """Time the untimed rows and store their latencies. `granted` is as for `time_layers`. Return problems."""
    if not (rows := untimed_rows(ledger, folder)):
        return []
    if plan.study.latency:  # A checked budget stays checked. Its share is of the dense model beside it.
        rows = [rows[0], *(row for row in rows[1:] if "speedup" not in row.later_values)]
    request, files = _request(plan.task, granted), [folder.model_file(row.trial) for row in rows]
    if granted:
        models, probes = [ray.put(file.read_bytes()) for file in files], folder.probes_file.read_bytes()
        found = ray.get(_remote(_time_on_worker, granted).remote(models, probes, request, granted))
    else:
        with _threads_of_a_trial(plan):
            found = _time_files(files, folder.path, request, torch.device("cpu"))
    ledger.set_latencies(found.setting, dict(zip(rows, found.times, strict=False)), bool(plan.study.latency))
    return [f"Not every model could be timed: {problem}" for problem in dict.fromkeys(found.problems)]


def _request(task: Task, granted: GrantedResources | None) -> _Request:
    data, latency = task.data, task.conditions.latency
    size = data.val.fitting(_LARGEST_BATCH)
    if not (granted and granted.on_gpu):
        size = min(size, max(_SMALLEST_BATCH, _CPU_MACS_A_BATCH // task.dense_macs))
    batch, _ = (data.train if data.has_free_length else data.val).typical(size)
    return _Request(latency, data.probes(), data.has_free_length, batch, latency and timed_inputs(task))


def _remote(function: Callable[..., Any], granted: GrantedResources) -> Any:
    return ray.remote(num_cpus=granted.cpu, num_gpus=granted.gpu)(function)


def _threads_of_a_trial(plan: Plan) -> AbstractContextManager[torch.device]:
    granted = GrantedResources.of(plan.study.resources, has_gpus=False)
    return settled_for_a_while(replace(granted, on_gpu=False))


def _time_layers_on_worker(task: Task, granted: GrantedResources) -> LatencyTable | str:
    return _table_or_problem(task.on(settle_into(granted)))


def _table_or_problem(task: Task) -> LatencyTable | str:
    try:
        return latency_table(task, hardware())
    except CannotRun as problem:
        return str(problem)


def _time_on_worker(
    models: list[Any], probes: bytes, request: _Request, granted: GrantedResources
) -> _Timings:
    with tempfile.TemporaryDirectory(prefix="prunetune-") as home:
        Path(home, PROBES).write_bytes(probes)
        files = [Path(home, str(number)) for number in range(len(models))]
        for file, model in zip(files, models, strict=True):
            file.write_bytes(ray.get(model))
        return _time_files(files, Path(home), request, settle_into(granted))


def _time_files(files: Iterable[Path], home: Path, request: _Request, device: torch.device) -> _Timings:
    """Time each model against the first, which is dense. Models of the same shapes are timed only once."""
    runtime = runtime_for(request.latency, device, request.probes, request.free_length)
    setting = LatencySetting(
        node=socket.gethostname(),
        device=device_name(request.latency, device),
        threads=torch.get_num_threads(),
        batch=sample_count(request.batch),
        runtime=request.latency.runtime if request.latency else "torch",
    )
    found, by_shapes, dense = _Timings(setting, [], []), dict[str, Times](), None
    for model in (load_model(file, home) for file in files):
        if (shapes := _shapes_of(model)) not in by_shapes:
            try:
                loaded = runtime.load(model)
            except CannotRun as problem:
                found.problems.append(str(problem))
                if dense is None:
                    break
                by_shapes[shapes] = {}
            else:
                dense = dense or loaded
                by_shapes[shapes] = time_model(runtime, loaded, dense, request.batch)
                if request.latency:
                    by_shapes[shapes] |= measure_share(runtime, loaded, dense, request.budget_inputs)
        found.times.append(by_shapes[shapes])
    return found


def _shapes_of(model: nn.Module) -> str:
    return repr([model, [(name, each.shape) for name, each in model.state_dict().items()]])
