"""Work that trials share, done once and stored under a hash of its inputs."""

import hashlib
import json
import logging
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from torch import nn

from search_spaces.domains import show
from trainables.layers.copying import load_into
from trainables.outcome import Epoch, Spent
from trainables.storage.buckets import StorageError
from trainables.storage.locations import Location
from trainables.storage.stage_files import MANIFEST, STAGES, read_manifest, writing
from trainables.task import Task
from trainables.training.forecast import Forecast
from trainables.training.resuming import Checkpoint, Checkpointer, Tensors, packed, unpacked
from trainables.training.trainer import Segment, Trainer

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stage(ABC):
    """A pure function of the task, its own fields, and the stages that it needs."""

    title: ClassVar[str]
    version: ClassVar[int] = 2  # Raise it when the same inputs would give another result.

    seed: int

    def needs(self) -> list["Stage"]:
        return []

    def inputs(self, task: Task) -> Any:
        """What of the study the stage depends on beyond the model and the data, for its cache key."""
        return None

    @abstractmethod
    def compute(self, task: Task, writer: "StageWriter") -> Iterable[Epoch]:
        """Put the results into `writer`, and yield each epoch that is trained on the way."""

    def forecast(self, task: Task) -> Forecast:
        """What `compute` will take, for `--dry-run`. A stage that takes little need not say."""
        return Forecast()

    def __str__(self) -> str:
        fields = ", ".join(
            f"{name} {show(value)}" for name, value in asdict(self).items() if value is not None
        )
        return f"{self.title} ({fields})"


@dataclass(frozen=True)
class TrainingRun(Stage):
    """A stage that trains a model for methods to prune."""

    @abstractmethod
    def model(self, task: Task, epoch: int | None = None) -> nn.Module:
        """The model in plain layers, after its last epoch. Only a dense run can give an earlier one."""

    def view(self, task: Task, epoch: int | None = None) -> nn.Module:
        """The same model, to be run and measured. Nothing may be written into its tensors."""
        return self.model(task, epoch)

    def spent(self, task: Task) -> Spent:
        return Spent.on(fetch(self, task).history())


@dataclass(frozen=True)
class MethodRun(TrainingRun):
    """The training that a method needs before it can prune: `method_epochs`, of which the last is kept."""

    @abstractmethod
    def segment(self, task: Task) -> Segment:
        """The recipe and the loss by which the method trains."""

    def inputs(self, task: Task) -> Any:
        return task.conditions.method_recipe.model_dump()

    def forecast(self, task: Task) -> Forecast:
        return Forecast(task.conditions.method_epochs, stored_bytes=4 * task.dense_params)

    def compute(self, task: Task, writer: "StageWriter") -> Iterator[Epoch]:
        model = task.initial_model(self.seed)
        yield from writer.train(Trainer(model, self.segment(task), task, self.seed))
        writer.put("weights", model.state_dict())

    def model(self, task: Task, epoch: int | None = None) -> nn.Module:
        model = task.initial_model(self.seed)
        load_into(model, fetch(self, task).get("weights"))
        return model


def with_needs(stages: Iterable[Stage]) -> set[Stage]:
    """These stages, and all that they need in turn."""
    return {each for stage in stages for each in (stage, *with_needs(stage.needs()))}


class StageWriter:
    """A stage's results while it is computed: named sets of tensors."""

    def __init__(self, folder: Location) -> None:
        self.entries: dict[str, dict[str, Any]] = {}
        self.checkpointer = Checkpointer(folder / "checkpoint")
        self._folder = folder

    def put(self, name: str, tensors: Tensors) -> None:
        content = packed(tensors)
        # Named by content, so that two writers on storage without locks cannot mix their results.
        file = f"{name}.{(checksum := zlib.crc32(content)):08x}.safetensors"
        (self._folder / file).write(content)
        self.entries[name] = {"file": file, "bytes": len(content), "checksum": checksum}

    def train(
        self, trainer: Trainer, after_epoch: Callable[[Epoch], None] = lambda _: None
    ) -> Iterator[Epoch]:
        """Train and yield each epoch. It goes on from the last checkpoint, if an earlier attempt left one."""
        history: list[Epoch] = []
        if saved := self.checkpointer.load():
            history, self.entries = (
                [Epoch(**each) for each in saved.plain_data["history"]],
                saved.plain_data["entries"],
            )
            trainer.restore(saved.tensors, len(history))
            yield from history

        def checkpoint() -> Checkpoint:
            return Checkpoint({"history": [*map(asdict, history)], "entries": self.entries}, trainer.state())

        for epoch in trainer.run():
            after_epoch(epoch)
            history.append(epoch)
            self.checkpointer.save_if_due(checkpoint)
            yield epoch


class StageResult:
    """A finished stage. It is always read from storage, so that a first run and a cache hit see the same."""

    def __init__(self, stage: Stage, task: Task) -> None:
        self.folder = _folder(stage, task)
        self._stage, self._task = stage, task
        self._manifest = self._obtain()

    def __contains__(self, name: str) -> bool:
        return name in self._manifest["entries"]

    def get(self, name: str) -> Tensors:
        """One named set of the stage's tensors, on the CPU. If its file is damaged, it is computed again."""
        if (content := self._read(name)) is None:
            logger.warning("%s is damaged, so %s is computed again", self.folder, self._stage)
            (self.folder / MANIFEST).remove()
            self._manifest = self._obtain()
            if (content := self._read(name)) is None:
                raise StorageError(f"{self.folder} does not give back what was written to it.")
        return unpacked(content)

    def on_device(self, name: str) -> Tensors:
        return {key: value.to(self._task.device) for key, value in self.get(name).items()}

    def history(self) -> list[Epoch]:
        return [Epoch(**epoch) for epoch in self._manifest["history"]]

    def _read(self, name: str) -> bytes | None:
        entry = self._manifest["entries"][name]
        with suppress(FileNotFoundError):
            if zlib.crc32(content := (self.folder / entry["file"]).read()) == entry["checksum"]:
                return content
        return None

    def _obtain(self) -> dict[str, Any]:
        for _ in range(2):  # The second try is for a file that was damaged after a checkpoint.
            if manifest := read_manifest(self.folder):
                return manifest
            for _epoch in build(self._stage, self._task):
                pass
        if manifest := read_manifest(self.folder):
            return manifest
        raise StorageError(f"{self.folder} does not keep what is written to it.")


def fetch(stage: Stage, task: Task) -> StageResult:
    return StageResult(stage, task)


def is_cached(stage: Stage, task: Task) -> bool:
    return read_manifest(_folder(stage, task)) is not None


def build(stage: Stage, task: Task) -> Iterator[Epoch]:
    """Compute the stage unless it is there."""
    if is_cached(stage, task):
        return
    for needed in stage.needs():
        fetch(needed, task)
    folder = _folder(stage, task)
    with writing(folder) if task.is_of_a_study else nullcontext():  # Only studies share their stages.
        if is_cached(stage, task):
            return
        writer, history = StageWriter(folder), []
        for epoch in stage.compute(task, writer):
            history.append(asdict(epoch))
            yield epoch
        manifest = {"stage": str(stage), "entries": writer.entries, "history": history}
        (folder / MANIFEST).write(json.dumps(manifest).encode())
        writer.checkpointer.discard()


def _folder(stage: Stage, task: Task) -> Location:
    needed = [_folder(other, task).parts[-1] for other in stage.needs()]
    identity = [stage.version, asdict(stage), stage.inputs(task), needed, task.fingerprint]
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return task.storage / STAGES / f"{type(stage).__name__}-{digest[:24]}"
