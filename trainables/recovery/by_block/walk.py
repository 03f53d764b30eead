"""The calibration windows on their way through the blocks, and one block as a least-squares problem."""

import math
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.number_types import wide
from trainables.layers.stack import Skipped
from trainables.recovery.calibration.readers import Reader, Readers
from trainables.recovery.calibration.recording import Replay
from trainables.runtime.devices import multiplies_bfloat16
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task

_HELD_OUT_EVERY = 8


def token_weights(before: Tensor, after: Tensor) -> Tensor:
    """How much each token counts. A few have a huge stream, which the next norm divides away."""
    return torch.maximum(before.norm(dim=-1), after.norm(dim=-1)).flatten().clamp_min(1e-6) ** -2


@dataclass(frozen=True)
class Seen:
    """What one layer got and gave in one batch, with a row for each token."""

    x: Tensor
    z: Tensor
    shortcut: Tensor | None  # What z is added to, in the units of z.

    @property
    def total(self) -> Tensor:
        return wide(self.z) if self.shortcut is None else self.z + self.shortcut

    @property
    def weights(self) -> Tensor:
        if self.shortcut is None:
            return self.x.new_ones(len(self.x))
        return token_weights(self.shortcut, self.total)


class Walk:
    """The calibration windows, in batches of one shape, so that a block's recording serves them all."""

    def __init__(self, task: Task, seed: int, model: nn.Module) -> None:
        self.stack, self._task, train = task.structure.stack, task, task.data.train
        rows = train.calibration_rows(task.conditions.calibration, seeded_generator(seed, "calibration"))
        count = max(math.ceil(len(rows) / train.fitting(len(rows))), min(len(rows), _HELD_OUT_EVERY))
        self.batches = [train.take(part)[0] for part in np.split(rows[: len(rows) // count * count], count)]
        self._entry = self.stack.entry(model, self.batches[0])

    def streams(self, model: nn.Module) -> list[Tensor]:
        """Each batch ahead of the first block."""
        return [self.stack.entry(model, each).stream for each in self.batches]

    def is_held_out(self, batch: int) -> bool:
        """Whether the batch judges a fit, and takes no part in it until then."""
        return batch > 0 and (len(self.batches) - 1 - batch) % _HELD_OUT_EVERY == 0

    def numbers(self, model: nn.Module) -> list[int]:
        return [n for n, block in enumerate(self.stack.blocks(model)) if not isinstance(block, Skipped)]

    @contextmanager
    def in_hand(self, model: nn.Module, number: int) -> Iterator["BlockInHand"]:
        block = self.stack.in_hand(model, number, self._entry)
        readers = Readers(block, self._entry.stream, any_width=True)
        is_narrow = torch.bfloat16 in self._task.contract.types.values() and multiplies_bfloat16(
            self._task.device
        )
        by_name = {self.stack.name(number, name): reader for name, reader in readers.by_name.items()}
        yield BlockInHand(block, readers, by_name, self._task.device if is_narrow else None)
        block.to_empty(device="meta")  # Its recording has cycles, which would hold its memory for a while.


@dataclass(frozen=True)
class BlockInHand:
    """A copy of one block, with the layers that can be fitted, by their names in the model."""

    block: nn.Module
    _readers: Readers
    readers: dict[str, Reader]
    _narrow_on: torch.device | None  # The device, if it is to multiply in the checkpoint's bfloat16.

    def started(self, stream: Tensor) -> Replay:
        return Replay(self._readers.recording, stream)

    def arriving(self, replay: Replay, name: str) -> tuple[Tensor, Tensor | None]:
        """Run a batch up to a layer. Returns the rows of its input, and of its shortcut in its own units."""
        with self._products():
            replay.run_until((reader := self.readers[name]).step)
        x, shortcut = reader.received(replay.values)
        if shortcut is None or reader.slope is None:
            return reader.by_position(x), None
        return reader.by_position(x), reader.by_position(shortcut) / reader.slope

    def finished(self, replay: Replay) -> Tensor:
        with self._products():
            return replay.finish()

    def passed(self, stream: Tensor, watched: Collection[str] = ()) -> tuple[Tensor, dict[str, Seen]]:
        """Run a batch through the block. Returns the stream that leaves it, and what the layers have seen."""
        replay, seen = self.started(stream), {}
        for name, reader in self.readers.items():
            if name in watched:
                x, shortcut = self.arriving(replay, name)
                with self._products():
                    z = replay.advance()
                seen[name] = Seen(x, rows := reader.by_position(z), shortcut)
                replay.values[reader.step.name] = rows.view_as(z).clone()  # An activation may work in place.
        return self.finished(replay), seen

    def _products(self) -> AbstractContextManager[object]:
        return (
            torch.autocast(self._narrow_on.type, torch.bfloat16, cache_enabled=False)
            if self._narrow_on
            else nullcontext()
        )
