"""All calibration batches on their way through a model together, one layer at a time."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from trainables.recovery.calibration.readers import Reader, Readers
from trainables.recovery.calibration.recording import OtherPath, Replay
from trainables.recovery.calibration.samples import CalibrationSamples, recorder
from trainables.runtime.nested import leaves

MOST_BYTES_HELD = 1 << 29  # What the waiting batches have beyond that goes to disk.


@dataclass(frozen=True)
class Arrival:
    """One batch ahead of one layer."""

    reader: Reader
    x: Tensor
    shortcut: Tensor | None


class Walk:
    """Each batch runs through each layer once, and only as far as it is asked for."""

    def __init__(
        self, model: nn.Module, samples: CalibrationSamples, scratch: Path, sum_takers: Collection[str] = ()
    ) -> None:
        self._samples, self._scratch, self._readers_for = samples, scratch, recorder(model, sum_takers)
        self._waiting: dict[int, tuple[Readers, Replay]] = {}
        self._held: dict[int, int] = {}  # The bytes of each waiting batch that is in memory.
        self.readers = self._readers_for(samples[0], False)

    def arrive(self, batch: int, layer: str) -> Arrival | None:
        """Run a batch up to a layer, and return what arrives, or None if it does not pass through it."""
        try:
            return self._go_on(batch, layer, *self._resumed(batch, layer) or self._started(batch, anew=False))
        except OtherPath:
            return self._go_on(batch, layer, *self._started(batch, anew=True))

    def _started(self, batch: int, anew: bool) -> tuple[Readers, Replay]:
        readers = self._readers_for(inputs := self._samples[batch], anew)
        return readers, Replay(readers.recording, inputs)

    def _resumed(self, batch: int, layer: str) -> tuple[Readers, Replay] | None:
        if batch not in self._waiting:
            return None
        readers, replay = self._waiting.pop(batch)
        if self._held.pop(batch, None) is None:
            replay.values = torch.load(self._scratch / str(batch), weights_only=True)
        reader = readers.by_name.get(layer)
        is_behind = reader is not None and not replay.has_passed(reader.step)
        return (readers, replay) if is_behind and readers.recording.is_complete else None

    def _go_on(self, batch: int, layer: str, readers: Readers, replay: Replay) -> Arrival | None:
        if (reader := readers.by_name.get(layer)) is None:
            replay.finish()  # It raises if the recording is another batch's, and this one goes elsewhere.
            return None
        replay.run_until(reader.step)
        values = replay.values
        self._waiting[batch] = readers, replay
        size = sum(each.untyped_storage().nbytes() for each in leaves(values) if isinstance(each, Tensor))
        if size + sum(self._held.values()) <= MOST_BYTES_HELD:
            self._held[batch] = size
        else:
            torch.save(values, self._scratch / str(batch))  # Views of one tensor stay views of it.
            replay.values = {}
        return Arrival(reader, *reader.received(values))
