"""Work that trials share, done once and stored under a hash of its inputs."""

import hashlib
import json
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

import torch
from filelock import FileLock
from safetensors.torch import load_file, save_file
from torch import Tensor

from search_spaces.domains import show
from trainables.outcome import Epoch
from trainables.task import Task

_MANIFEST = "manifest.json"


def unshared(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """As safetensors wants them. It refuses tied weights."""
    return {
        name: value.to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, value in tensors.items()
    }


@dataclass(frozen=True)
class Shelf:
    """A stage's results: named sets of tensors."""

    folder: Path

    def put(self, name: str, tensors: dict[str, Tensor]) -> None:
        save_file(unshared(tensors), self._path(name))

    def get(self, name: str) -> dict[str, Tensor]:
        return load_file(self._path(name))

    def history(self) -> list[Epoch]:
        return [Epoch(**epoch) for epoch in json.loads((self.folder / _MANIFEST).read_text())["history"]]

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.safetensors"


@dataclass(frozen=True)
class Stage(ABC):
    """A pure function of the task, its own fields, and the stages that it needs."""

    title: ClassVar[str]
    version: ClassVar[int] = 1  # Raise it when the same inputs would give another result.

    seed: int

    def needs(self) -> list["Stage"]:
        return []

    def inputs(self, task: Task) -> Any:
        """Whatever else of the study it depends on, beyond the model and the data."""
        return None

    @abstractmethod
    def compute(self, task: Task, shelf: Shelf) -> Iterable[Epoch]:
        """Put the results on `shelf`, and yield each epoch that is trained on the way."""

    def __str__(self) -> str:
        fields = ", ".join(
            f"{name} {show(value)}" for name, value in asdict(self).items() if value is not None
        )
        return f"{self.title} ({fields})"


def is_cached(stage: Stage, task: Task) -> bool:
    folder = _folder(stage, task)
    try:
        sizes = json.loads((folder / _MANIFEST).read_text())["bytes"]
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def build(stage: Stage, task: Task) -> Iterator[Epoch]:
    """Compute the stage unless it is there. Whoever comes second waits for the first."""
    if is_cached(stage, task):
        return
    for needed in stage.needs():
        fetch(needed, task)
    folder = _folder(stage, task)
    partial = folder.with_suffix(".partial")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock"), thread_local=False):
        if is_cached(stage, task):
            return
        for leftover in (folder, partial):
            shutil.rmtree(leftover, ignore_errors=True)
        partial.mkdir()
        try:
            history = []
            for epoch in stage.compute(task, Shelf(partial)):
                history.append(asdict(epoch))
                yield epoch
            sizes = {path.name: path.stat().st_size for path in partial.iterdir()}
            (partial / _MANIFEST).write_text(
                json.dumps({"stage": str(stage), "bytes": sizes, "history": history})
            )
            partial.rename(folder)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def fetch(stage: Stage, task: Task) -> Shelf:
    """Always read back from disk, so that a first run and a cache hit see the same numbers."""
    for _ in build(stage, task):
        pass
    return Shelf(_folder(stage, task))


def _folder(stage: Stage, task: Task) -> Path:
    needed = [_folder(other, task).name for other in stage.needs()]
    identity = [stage.version, asdict(stage), stage.inputs(task), needed, task.fingerprint]
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return task.cache / "stages" / f"{type(stage).__name__}-{digest[:24]}"
