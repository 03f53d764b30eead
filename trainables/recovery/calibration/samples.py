"""The calibration data: the same batches for the dense model and for every pruned one."""

import math
from collections.abc import Callable, Collection, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from trainables.data.tokens import Tokens
from trainables.recovery.calibration.readers import Readers
from trainables.recovery.calibration.recording import Recording
from trainables.runtime.batches import Inputs, first_samples, sample_count
from trainables.runtime.nested import leaves
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.trainer import gains_from_channels_last

_VALUES_IN_A_PASS = 1 << 27  # A batch's activations may have so many values, since autograd holds most.
_LARGEST_BATCH = 256
_HELD_OUT_EVERY = 8
_COLOURS = 3
_TEMPERATURE_FOR_TEXTS = 4.0


class CalibrationSamples:
    """Training inputs, without their targets. Colour images come a second time, mirrored."""

    def __init__(self, task: Task, seed: int, batch_size: int, model: nn.Module) -> None:
        self._split, self._batch_size = task.data.train, batch_size
        generator = seeded_generator(seed, "calibration")
        if isinstance(tokens := self._split.inputs, Tokens):
            rows = self._split.calibration_rows(task.conditions.calibration, generator)
            self._parts = tokens.of_equal_work(rows, batch_size, generator)
        else:
            self._parts = self._split.parts(batch_size, generator, most=task.conditions.calibration)
        self._starts = np.cumsum([0, *map(len, self._parts)]).tolist()
        self._copies = 2 if are_mirrored(task) else 1
        self._channels_last = task.data.channels_last and gains_from_channels_last(model)
        self.count = self._copies * sum(map(len, self._parts))

    def __len__(self) -> int:
        return self._copies * len(self._parts)

    def __getitem__(self, number: int) -> Inputs:
        mirrored, part = divmod(number, len(self._parts))
        return self._read(self._parts[part], mirrored == 1)

    def __iter__(self) -> Iterator[Inputs]:
        return (self[number] for number in range(len(self)))

    def is_mirrored(self, number: int) -> bool:
        return number >= len(self._parts)

    def held_out(self, number: int) -> Tensor:
        """Which samples of a batch judge a fit, and take no part in it until then."""
        part = number % len(self._parts)
        places = torch.arange(self._starts[part], self._starts[part + 1])
        return places % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1

    def held_out_batches(self, count: int) -> Iterator[Inputs]:
        """Batches of at most `count` held-out samples in all."""
        rows = np.concatenate(self._parts)[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
        if isinstance(tokens := self._split.inputs, Tokens) and len(rows) > 1:  # Take all lengths.
            spread = np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)
            return map(self._read, tokens.of_equal_work(rows[spread], self._batch_size, seeded_generator(0)))
        rows = rows[:count]
        batches = math.ceil(len(rows) / self._batch_size)
        return (self._read(part) for part in (np.array_split(rows, batches) if len(rows) > 1 else []))

    def _read(self, rows: np.ndarray, mirrored: bool = False) -> Inputs:
        inputs, _ = self._split.take(rows)
        if not isinstance(inputs, Tensor) or inputs.dim() != 4:
            return inputs
        inputs = inputs.flip(-1) if mirrored else inputs
        return inputs.to(memory_format=torch.channels_last) if self._channels_last else inputs


def temperature_for(task: Task) -> float:
    """The temperature of calibration. It is high for texts, where the few unsure ones would decide all."""
    return _TEMPERATURE_FOR_TEXTS if task.data.has_free_length else 1.0


def are_mirrored(task: Task) -> bool:
    example, conditions = task.data.example(), task.conditions
    if not isinstance(example, Tensor) or example.dim() != 4:
        return False
    return example.shape[1] == _COLOURS or conditions.train.flip or conditions.finetune.flip


def batch_size_for(model: nn.Module, task: Task) -> int:
    example = first_samples(task.data.example(), 2)
    steps = Recording(model, example).graph.nodes
    values = sum(math.prod(step.meta.get("shape", ())) for step in steps if step.meta.get("varies"))
    return max(2, min(_VALUES_IN_A_PASS * sample_count(example) // values, _LARGEST_BATCH))


def recorder(model: nn.Module, sum_takers: Collection[str] = ()) -> Callable[[Inputs, bool], Readers]:
    """A function of a batch, and of whether to record anew. Batches of one shape share their recording."""
    known: dict[tuple[torch.Size, ...], Readers] = {}

    def readers_for(inputs: Inputs, anew: bool) -> Readers:
        shapes = tuple(each.shape for each in leaves(inputs))
        if anew or shapes not in known or not known[shapes].recording.is_complete:
            known[shapes] = Readers(model, inputs, sum_takers)
        return known[shapes]

    return readers_for
