"""How a model's activations partition the input space, and when that stops moving (section 4.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from trainables.data.tokens import without_padding
from trainables.layers.modes import evaluating
from trainables.outcome import Epoch
from trainables.runtime.batches import Inputs, Outputs, forward, sample_count
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage, StageWriter

Reading = TypeVar("Reading")

_ACTIVATIONS = {
    "relu",
    "leaky_relu",
    "relu6",
    "hardtanh",
    "elu",
    "gelu",
    "silu",
    "tanh",
    "hardswish",
    "prelu",
}
_STEADY_EPOCHS = 3
_MOST_PROBES = 512
_FEWEST_PROBES = 8
_BITS_A_CODE = 1 << 24  # Every epoch's code is held at once.
Code = list[tuple[np.ndarray, int]]  # For each layer, its packed bits and how many they are.


class _Listener(TorchFunctionMode):
    def __init__(self, hear: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._hear = hear

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "").removesuffix("_") in _ACTIVATIONS:
            self._hear(args[0])
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def read_pre_activations(
    model: nn.Module, inputs: Inputs, read: Callable[[Tensor], Reading]
) -> tuple[list[Reading], Outputs]:
    """What `read` makes of each activation's input, and the model's outputs. It must copy what it keeps."""
    readings: list[Reading] = []
    with evaluating(model), _Listener(lambda values: readings.append(read(values))):
        outputs = forward(model, inputs)
    return readings, outputs


def ticket_epoch(distances: Tensor, threshold: float) -> int | None:
    """The first epoch that is near each of the three before it. Row 0 is epoch 1."""
    for row in range(_STEADY_EPOCHS, len(distances)):
        if (distances[row, row - _STEADY_EPOCHS : row] < threshold).all():
            return row + 1
    return None


def partition_code(model: nn.Module, probes: Inputs) -> Code:
    """One bit for each unit, position and probe: on which side of the unit's line the probe lies."""

    def packed(s: Tensor) -> tuple[np.ndarray, int]:
        sides = (without_padding(s, probes) > 0).cpu().numpy()
        return np.packbits(sides), sides.size

    return read_pre_activations(model, probes, packed)[0]


def distance(first: Code, second: Code) -> float:
    """The share of bits that differ, averaged over layers."""
    shares = [np.bitwise_count(a ^ b).sum() / bits for (a, bits), (b, _) in zip(first, second, strict=True)]
    return float(np.mean(shares or [0]))


@dataclass(frozen=True)
class PartitionDistances(Stage):
    """How far the partition of each epoch of the dense run is from that of each other."""

    title: ClassVar[str] = "partition distances"

    def needs(self) -> list[Stage]:
        return [DenseRun(self.seed)]

    def probes(self, task: Task) -> Inputs:
        example = task.data.example()
        bits = sum(bits for _, bits in partition_code(task.initial_model(0), example)) // sample_count(
            example
        )
        count = min(max(_BITS_A_CODE // max(bits, 1), _FEWEST_PROBES), _MOST_PROBES)
        return next(task.data.train.batches(count, seeded_generator(self.seed, "partition probes")))[0]

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        probes, epochs = self.probes(task), range(1, task.conditions.train.epochs + 1)
        codes = [partition_code(DenseRun(self.seed).after(epoch, task).model, probes) for epoch in epochs]
        lower = torch.zeros(len(codes), len(codes), dtype=torch.float64)
        for later, code in enumerate(codes):
            for earlier in range(later):
                lower[later, earlier] = distance(code, codes[earlier])
        writer.put("distances", {"matrix": lower + lower.T})
        return []
