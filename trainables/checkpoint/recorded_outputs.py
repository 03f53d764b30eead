"""A model's outputs on a few inputs, which its file holds and must give again."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from trainables.layers.modes import evaluating
from trainables.runtime.batches import Inputs, forward, tensors_in
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_everywhere

_VALUES = 16  # How many values are recorded of each output tensor, for each input.
_OF_EACH = 256  # How many values `EachOutput` records of each output tensor.


@dataclass(frozen=True)
class RecordedOutputs:
    """Some of the output values for each input, and how they were taken. All of it fits JSON."""

    values: list[list[float]]
    spaced: bool = True  # Whether the values are spread over each output, or are its first ones.
    seeded: bool = True  # Whether a model that is random in eval mode gives them again.
    tolerance: float = 1e-3  # The allowed difference, as a share of the largest value.

    @classmethod
    def of(cls, model: nn.Module, inputs: Inputs) -> "RecordedOutputs":
        rows = cls([])._taken(model, inputs).tolist()
        return cls([[float(f"{value:.6g}") for value in row] for row in rows])

    def gap(self, model: nn.Module, inputs: Inputs) -> float:
        """The model's largest difference from the values, as a share of the largest of them."""
        found, recorded = self._taken(model, inputs), torch.tensor(self.values)
        if found.shape != recorded.shape:
            return float("inf")
        return float((found - recorded).abs().max()) / max(float(recorded.abs().max()), 1e-30)

    def can_check(self, model: nn.Module, inputs: Inputs) -> bool:
        """Whether the values can check the model. They cannot if it is random and they had no seed."""
        return self.seeded or torch.equal(*(self._taken(model, inputs, n).nan_to_num() for n in (0, 1)))

    def _taken(self, model: nn.Module, inputs: Inputs, seed: int = 0) -> Tensor:
        rows = [output.reshape(len(output), -1).float() for output in leaves(_run(model, inputs, seed))]
        # The step is odd, or it would stay in one column of an image.
        steps = [max(1, (row.shape[1] // _VALUES - 1) | 1) if self.spaced else 1 for row in rows]
        return torch.cat([row[:, ::step][:, :_VALUES] for row, step in zip(rows, steps, strict=True)], dim=1)


@dataclass(frozen=True)
class EachOutput:
    """Some values of each tensor that a model returns, for a model whose outputs may have any form."""

    values: list[list[float]]
    shapes: list[list[int]]

    tolerance: ClassVar = RecordedOutputs.tolerance

    @classmethod
    def of(cls, model: nn.Module, inputs: Inputs) -> "EachOutput":
        outputs, rows = tensors_in(_run(model, inputs)), []
        for output in outputs:
            flat = (output.abs() if output.is_complex() else output).to_dense().flatten()
            if len(flat) > _OF_EACH:
                flat = flat[np.random.RandomState(0).randint(len(flat), size=_OF_EACH, dtype=np.int64)]
            # A class that is ruled out may have an infinite logit.
            rows.append([float(f"{each:.7g}") for each in flat.double().nan_to_num(math.nan, 0, 0).tolist()])
        return cls(rows, [[*output.shape] for output in outputs])

    def gap(self, model: nn.Module, inputs: Inputs) -> float:
        """The model's largest difference from any output, as a share of the largest of that one's values."""
        if (found := self.of(model, inputs)).shapes != self.shapes:
            return math.inf
        sizes = [np.abs(row).max(initial=1e-30) for row in self.values]
        gaps = [
            # An output that is tiny beside the others may be nothing but rounding.
            np.abs(np.subtract(own, row)).max(initial=0) / max(size, self.tolerance * max(sizes))
            for own, row, size in zip(found.values, self.values, sizes, strict=True)
        ]
        return float(np.max(gaps))


@torch.no_grad()
def _run(model: nn.Module, inputs: Inputs, seed: int = 0) -> Any:
    with evaluating(model), seeded_everywhere(seed, "recorded outputs"):
        return forward(model, inputs)


def record_on_generated(model: nn.Module, probes: Inputs) -> dict[str, Any] | None:
    """A recipe for inputs like the probes, and the model's outputs on those. None if it refuses them all."""
    for recipe in recipes_for(probes):
        with suppress(Exception):  # The user's model may raise anything.
            recording = RecordedOutputs.of(model, generated(recipe))
            if np.isfinite(recording.values).all():
                return {"inputs": recipe, "recording": asdict(recording)}
    return None


def recipes_for(probes: Inputs) -> list[Any]:
    """Recipes for inputs like the probes, to be tried in turn.

    Whole numbers may be indices, of which not every mix is valid. In the second, all take the lowest value.
    """
    return [map_leaves(partial(_recipe_for, wholes_vary=vary), probes) for vary in (True, False)]


def generated(recipe: Any) -> Inputs:
    """The inputs of a recipe. They are the same everywhere, since NumPy never changes RandomState."""
    generator = np.random.RandomState(0)

    def drawn(written: str) -> Tensor:
        dtype, numbers, low, high, *sizes = written.split()
        shape = [*map(int, sizes)]
        if numbers == "whole":
            values = generator.randint(int(low), int(high) + 1, shape, np.int64).astype(np.float64)
        else:
            values = generator.uniform(float(low), float(high), shape)
        return torch.from_numpy(values).to(getattr(torch, dtype))

    return map_leaves(drawn, recipe)


def _recipe_for(real: Tensor, wholes_vary: bool) -> str:
    """A recipe such as "float32 real -2 3 6 1 8 8". Its range has one digit, to give no value away."""
    values = real.double().nan_to_num(0, 0, 0)
    low, high = _with_one_digit(float(values.min())), _with_one_digit(float(values.max()))
    whole = not (values % 1).any()
    if low == high and wholes_vary and real.is_floating_point():  # Zeros would leave most weights untried.
        whole, high = False, low + max(abs(low), 1)
    ends = (int(low), int(high if wholes_vary else low)) if whole else (low, high)
    parts = [str(real.dtype).removeprefix("torch."), "whole" if whole else "real", *ends, *real.shape]
    return " ".join(map(str, parts))


def _with_one_digit(value: float) -> float:
    """Round to one significant digit, toward zero so that an index stays valid."""
    step = 10.0 ** math.floor(math.log10(abs(value))) if value else 1
    return float(f"{math.trunc(value / step) * step:.1g}")
