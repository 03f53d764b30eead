"""Random inputs in the shape and the rough range of real ones. A published model proves itself on these."""

import math
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.batches import Inputs
from trainables.deploy.recording import Recording
from trainables.nested import map_leaves


def record_on_generated(model: nn.Module, probes: Inputs) -> dict[str, Any] | None:
    """For a model's header: how to generate such inputs, and the model's `Recording` on them.

    Whole numbers may be indices, of which not every mix is valid. If the model refuses them, they all take
    the lowest value. None if it refuses that too.
    """
    for wholes_vary in (True, False):
        recipe = map_leaves(lambda each, vary=wholes_vary: _recipe_for(each, vary), probes)
        with suppress(Exception):  # The user's model may raise anything.
            recording = Recording.of(model, generated(recipe))
            if np.isfinite(recording.values).all():
                return {"inputs": recipe, "recording": asdict(recording)}
    return None


def generated(recipe: Any) -> Inputs:
    """The same on every machine: NumPy's RandomState keeps its numbers in all versions."""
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
    """Such as "float32 real -2 3 6 1 8 8". The range has one digit, so that it gives no real value away."""
    values = real.double().nan_to_num(0, 0, 0)
    low, high = _with_one_digit(float(values.min())), _with_one_digit(float(values.max()))
    whole = not (values % 1).any()
    ends = (int(low), int(high if wholes_vary else low)) if whole else (low, high)
    parts = [str(real.dtype).removeprefix("torch."), "whole" if whole else "real", *ends, *real.shape]
    return " ".join(map(str, parts))


def _with_one_digit(value: float) -> float:
    """Rounded toward zero, so that an index stays a valid one."""
    step = 10.0 ** math.floor(math.log10(abs(value))) if value else 1
    return float(f"{math.trunc(value / step) * step:.1g}")
