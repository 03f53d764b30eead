"""What the steps in front of an exported model have in common, whatever the kind of data."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.records.facts import IN_FLOAT64, REVERSED_CHANNELS
from trainables.checkpoint.signature import ONE_INPUT
from trainables.runtime.batches import Inputs, Outputs, forward
from trainables.runtime.nested import leaves, map_leaves


def is_unscaled(normalization: dict[str, Any]) -> bool:
    return not np.any(normalization["mean"]) and bool(np.all(np.equal(normalization["std"], 1)))


class RawInputs(nn.Module, ABC):
    """The steps in front of a model. `forward` takes the held tensors one by one, and gives its inputs."""

    names: Any = ONE_INPUT  # The held inputs' names, nested as those are.
    free_axes: tuple[str, ...] = ()  # The names of the axes after the batch that may have any size.
    mean: Tensor
    std: Tensor

    def __init__(self, normalization: dict[str, Any], example: Inputs) -> None:
        """`example` is a batch as the model takes it."""
        super().__init__()
        self._wanted = map_leaves(lambda each: each.new_empty([0] * each.dim()), example)
        self.scales = not is_unscaled(normalization)
        self._reverses = REVERSED_CHANNELS in normalization
        self.exact = torch.float64 if IN_FLOAT64 in normalization else torch.float32  # It normalises in this.
        for name in ("mean", "std"):
            self.register_buffer(name, torch.tensor(normalization[name], dtype=self.exact))

    @abstractmethod
    def held(self, inputs: Inputs) -> Inputs:
        """Undo the steps: turn a batch of the model's inputs into what the user would hold."""

    @abstractmethod
    def batches_of(self, stored: list[np.ndarray]) -> list[Inputs]:
        """The study's held probes, as a user would give them to the file. A table's texts are strings."""

    def as_tensors(self, given: Inputs) -> Inputs:
        """Turn what a user gives into the tensors that `forward` takes."""
        return map_leaves(lambda each: each if isinstance(each, Tensor) else torch.tensor(each), given)

    @property
    def allowed_error(self) -> float:
        """How far the steps' results may be from the study's own inputs, on average."""
        return 1e-3

    def of_other_sizes(self, held: Inputs) -> list[Inputs]:
        """Batches like `held` with other sizes along the free axes, to check a file with."""
        return []

    def _normalised(self, values: Tensor, wanted: Tensor) -> Tensor:
        while values.dim() < wanted.dim():  # The data lacks its one channel.
            values = values.unsqueeze(1)
        if self.scales:
            values = (values - self.mean) / self.std
        if self._reverses:
            values = values.flip(1)
        return values if values.dtype == wanted.dtype else values.to(wanted.dtype)

    def _restored(self, values: Tensor) -> Tensor:
        values = values.flip(1) if self._reverses else values
        return values.double() * self.std + self.mean if self.scales else values


class WithRawInputs(nn.Module):
    """A model behind the steps that prepare its inputs."""

    def __init__(self, steps: RawInputs, model: nn.Module) -> None:
        super().__init__()
        self.steps, self.model = steps, model

    def forward(self, *held: Any, **named: Any) -> Outputs:
        return forward(self.model, self.steps(*leaves((held, named))))
