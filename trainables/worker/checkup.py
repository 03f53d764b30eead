"""What `prunetune doctor` tries on a node: its device, a tiny trial of each method, exports and storage."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from search_spaces.errors import InputError, WorkError
from search_spaces.methods.base import WITH_FACTORS
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.study_file import read_study
from search_spaces.study import DENSE
from trainables.checkpoint.model_file import load_model, stored_probes
from trainables.checkpoint.probes import write_probes
from trainables.checkpoint.signature import ONE_INPUT
from trainables.export.writing import require_runtime, write_checked
from trainables.runtime.batches import moved_to
from trainables.storage.buckets import briefly
from trainables.storage.locations import Location
from trainables.storage.trial_files import PROBES, TrialFiles
from trainables.task import Task
from trainables.trial import Trial, perform
from trainables.worker.grants import GrantedResources, room_for_data, settle_into
from trainables.worker.node_check import NodeRequirements

_EXPORTS = (".pt2", ".onnx")
CHECKS = ("versions", "device", "storage", DENSE, *SETTINGS, *(f"export {suffix}" for suffix in _EXPORTS))

# The model has convolutions, BatchNorm and linear layers, so that cuDNN and cuBLAS both run.
_STUDY = {
    "model": {"name": "cnn", "channels": [8, 16], "head": [48, 32]},
    "data": "digits",
    "train": {"epochs": 4, "batch_size": 64, "lr": 0.05},
    "finetune": {"epochs": 1, "lr": 0.01},
    "effort": "own",
    "calibration": 256,
    "diagnostics": False,
}
_BUDGET = 0.8
_LEAST_ACCURACY = 0.5  # Guessing reaches 0.1.
_CPU_TOLERANCE = 0.02


@dataclass(frozen=True)
class Finding:
    """How one check went. `passed` is None for one that does not apply."""

    passed: bool | None
    detail: str
    seconds: float = 0.0


class Checkup:
    """The Ray actor that runs the checks on a node. It has its own stages, so nothing comes from a cache."""

    def __init__(
        self, granted: GrantedResources, versions: dict[str, str], marker: Location, home: str | None
    ) -> None:
        if home:
            os.environ["HOME"] = home  # It holds the user's credentials. A local Ray has a private one.
        self._granted, self._versions, self._marker = granted, versions, marker
        self._folder = TemporaryDirectory(prefix="prunetune-")
        self._scratch = Path(self._folder.name)

    def check(self, name: str) -> Finding:
        checks: dict[str, Callable[[], str]] = {
            "versions": partial(self._require, NodeRequirements(self._versions, (), (), ())),
            "device": self._device,
            "storage": partial(self._require, NodeRequirements({}, (self._marker,), (), ())),
            **{f"export {suffix}": partial(self._export, suffix) for suffix in _EXPORTS},
        }
        started = time.perf_counter()
        try:
            return Finding(
                True, checks.get(name, partial(self._trial, name))(), time.perf_counter() - started
            )
        except _NotInstalled as reason:
            return Finding(None, str(reason))
        except Exception as error:
            is_ours = isinstance(error, InputError | WorkError)
            return Finding(False, str(error) if is_ours else f"{type(error).__name__}: {error}")

    def close(self) -> None:
        self._folder.cleanup()

    @cached_property
    def _task(self) -> Task:
        device, study = settle_into(self._granted), read_study(_STUDY)
        task = Task.of_study(study, self._scratch)
        write_probes(Location(self._scratch / PROBES), moved_to(task.data.probes(), "cpu"), ONE_INPUT)
        return task.on(device, room_for_data(self._granted))

    def _require(self, requirements: NodeRequirements) -> str:
        with briefly():
            if problem := requirements.unmet():
                raise WorkError(f"the node {problem}")
        return ""

    def _device(self) -> str:
        name = torch.cuda.get_device_name() if self._task.device.type == "cuda" else "CPU"
        niceness = os.nice(0) if hasattr(os, "nice") else 0
        return name + (f", at niceness {niceness}" if niceness > 0 else "")

    def _trial(self, method: str) -> str:
        """Run one trial, with any refit, optimal widths and factors, to try the linear algebra too."""
        task, files = self._task, TrialFiles(Location(self._scratch), method)
        known = SETTINGS[method].model_fields if method in SETTINGS else {}
        values = {name: value for name, value in WITH_FACTORS.items() if name in known}
        *_, outcome = perform(Trial(method, values, 0, None if method == DENSE else _BUDGET, files), task)
        if outcome.status != "complete":
            raise WorkError(outcome.message)
        if (accuracy := outcome.figures["val_accuracy"]) < _LEAST_ACCURACY:
            raise WorkError(f"it reached only {accuracy:.0%}, so this device computes wrongly.")
        on_cpu = task.objective.evaluate(self._load(method), task.data.val.on(torch.device("cpu")))[
            "accuracy"
        ]
        if abs(on_cpu - accuracy) > _CPU_TOLERANCE:
            raise WorkError(f"its model has {accuracy:.0%} on this device, and {on_cpu:.0%} on the CPU.")
        return f"{accuracy:.0%}"

    def _export(self, suffix: str) -> str:
        try:
            require_runtime(suffix)
        except InputError:
            raise _NotInstalled("needs prunetune[onnx]") from None
        if not (self._scratch / "models" / "l1.safetensors").is_file():  # The worker may be a new one.
            self._trial("l1")
        write_checked(
            self._load("l1"), stored_probes(self._scratch), self._scratch / f"model{suffix}", suffix
        )
        return ""

    def _load(self, method: str) -> torch.nn.Module:
        return load_model(self._scratch / "models" / f"{method}.safetensors", self._scratch)


class _NotInstalled(Exception):
    pass
