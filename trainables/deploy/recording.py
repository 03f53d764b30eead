"""A model's outputs on a few inputs, which its file holds and must give again."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from trainables.batches import Inputs, forward
from trainables.layers import evaluating
from trainables.nested import leaves
from trainables.seeds import seeded_everywhere

_VALUES = 16  # Of each output tensor, for each input.


@dataclass(frozen=True)
class Recording:
    """Some of the output values for each input, and how they were taken. All of it fits JSON."""

    values: list[list[float]]
    spaced: bool = True  # Whether the values are spread over each output, or are its first ones.
    seeded: bool = True  # Whether a model that is random in eval mode gives them again.
    tolerance: float = 1e-3  # As a share of the largest value.

    @classmethod
    def of(cls, model: nn.Module, inputs: Inputs) -> "Recording":
        rows = cls([])._taken(model, inputs).tolist()
        return cls([[float(f"{value:.6g}") for value in row] for row in rows])

    def gap(self, model: nn.Module, inputs: Inputs) -> float:
        """The model's largest difference from the values, as a share of the largest of them."""
        found, recorded = self._taken(model, inputs), torch.tensor(self.values)
        if found.shape != recorded.shape:
            return float("inf")
        return float((found - recorded).abs().max()) / max(float(recorded.abs().max()), 1e-30)

    def can_check(self, model: nn.Module, inputs: Inputs) -> bool:
        """False for a random model whose values were taken without a seed."""
        return self.seeded or torch.equal(*(self._taken(model, inputs, n).nan_to_num() for n in (0, 1)))

    @torch.no_grad()
    def _taken(self, model: nn.Module, inputs: Inputs, seed: int = 0) -> Tensor:
        with evaluating(model), seeded_everywhere(seed, "recorded outputs"):
            rows = [output.reshape(len(output), -1).float() for output in leaves(forward(model, inputs))]
        # The step is odd, or it would stay in one column of an image.
        steps = [max(1, (row.shape[1] // _VALUES - 1) | 1) if self.spaced else 1 for row in rows]
        return torch.cat([row[:, ::step][:, :_VALUES] for row, step in zip(rows, steps, strict=True)], dim=1)
