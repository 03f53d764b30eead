"""Where training stands after an epoch, so that another worker can go on from there. Nothing is pickled."""

import json
import logging
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from safetensors.torch import load, save
from torch import Tensor

from search_spaces.migrations import FORMAT
from trainables.storage.buckets import StorageError, briefly
from trainables.storage.locations import Location

logger = logging.getLogger(__name__)

Tensors = dict[str, Tensor]

# After a short epoch, or with slow storage, a checkpoint would cost more than the work that it saves.
_LEAST_SECONDS = 0.5
_WORK_PER_WRITE = 20


@dataclass(frozen=True)
class Checkpoint:
    """What a trial or a stage needs to go on after an epoch."""

    plain_data: dict[str, Any]  # All of it fits JSON.
    tensors: dict[str, Tensors]  # By what they belong to, such as the model or the optimiser.


class Checkpointer:
    """Keeps the latest checkpoint in one file, and writes only as often as is worth it."""

    def __init__(self, file: Location | None) -> None:
        """The checkpoint lies in `file`. Without one, nothing is kept."""
        self._file, self._exists = file, False
        self._due = time.monotonic() + _LEAST_SECONDS

    def load(self) -> Checkpoint | None:
        try:
            content = self._file.read() if self._file else None
        except FileNotFoundError:
            content = None
        if content is None:
            return None
        self._exists = True
        if content[-4:] != _checksum(content[:-4]) or len(content) <= 4:
            logger.warning("%s is damaged or another release's, so its work starts again", self._file)
            return None
        flat = unpacked(content[:-4])
        facts, parts = json.loads(flat.pop("facts").numpy().tobytes())
        tensors: dict[str, Tensors] = {part: {} for part in parts}
        for key, value in flat.items():
            part, _, name = key.partition("/")
            tensors[part][name] = value
        logger.warning("going on from %s", self._file)
        return Checkpoint(facts, tensors)

    def save_if_due(self, gather: Callable[[], Checkpoint]) -> None:
        if self._file is None or (started := time.monotonic()) < self._due:
            return
        checkpoint = gather()
        flat = {
            f"{part}/{name}": value
            for part, each in checkpoint.tensors.items()
            for name, value in each.items()
        }
        facts = bytearray(json.dumps([checkpoint.plain_data, list(checkpoint.tensors)]).encode())
        content = packed(flat | {"facts": torch.frombuffer(facts, dtype=torch.uint8)})
        with _only_logged():
            self._file.write(content + _checksum(content))
        self._exists, ended = True, time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, _WORK_PER_WRITE * (ended - started))

    def discard(self) -> None:
        if self._file and self._exists:
            with _only_logged():
                self._file.remove()


def _checksum(content: bytes) -> bytes:
    """A checksum that starts from the format's number, so that another release's checkpoint is never read."""
    return zlib.crc32(content, FORMAT).to_bytes(4)


@contextmanager
def _only_logged() -> Iterator[None]:
    """Log a storage fault and go on: a checkpoint is not worth ending the training, or making it wait."""
    try:
        with briefly():
            yield
    except StorageError as error:
        logger.warning("%s The work goes on.", error)


def packed(tensors: Tensors, metadata: dict[str, str] | None = None) -> bytes:
    """The tensors as safetensors, which loads on any device. They are copied, since it refuses tied ones."""
    copies = {
        name: value.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, value in tensors.items()
    }
    return save(copies, metadata)


def unpacked(content: bytes) -> Tensors:
    """The tensors that `packed` has stored, sorted by name: safetensors gives another order each time."""
    return dict(sorted(load(content).items()))
