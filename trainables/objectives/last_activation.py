"""The logits behind a classifier's last softmax or sigmoid.

A probability that has been rounded to 0 or 1 has lost its logit and its gradient. So the logits are taken
from the call that squashed them, wherever the model makes one.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from trainables.layers.number_types import wide

SOFTMAXES = frozenset(
    [
        getattr(owner, name)
        for owner in (torch, torch.special, functional, Tensor)
        for name in ("softmax", "log_softmax")
    ]
) | {torch.exp, Tensor.exp}
SIGMOIDS = frozenset([torch.sigmoid, torch.special.expit, Tensor.sigmoid])

_COARSEST_SUM = 0.02  # Probabilities that were rounded to bfloat16 sum to 1 within this.
_FINEST_SUM = 1e-4
_SMALLEST_OF_ONE = 1e-7  # A single probability cannot come closer to 1 in float32.


class LastActivation(TorchFunctionMode):
    """Remembers the last call of one of `functions` inside its `with` block."""

    def __init__(self, functions: frozenset[Any]) -> None:
        super().__init__()
        self._functions = functions
        self._last: tuple[Tensor, Tensor] | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in self._functions:
            self._last = args[0] if args else kwargs["input"], result
        return result

    def logits_behind(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """What that call was given, and whether `outputs` are its result or the logarithm of that.

        The answer is a tensor, so that a training step need not wait for a GPU.
        """
        if self._last is None or self._last[1].numel() != outputs.numel():
            return outputs, outputs.new_zeros((), dtype=torch.bool)
        given, result = (each.reshape(outputs.shape) for each in self._last)
        result = result.detach().to(outputs.dtype)
        is_behind = (result == outputs).all() | (result.log() == outputs).all()
        return given.clamp_min(torch.finfo(given.dtype).min), is_behind  # A masked class has minus infinity.


def are_distributions(rows: Tensor) -> bool:
    """Whether each row holds probabilities that sum to 1, as closely as their precision allows."""
    is_coarse = any(
        torch.equal(rows.to(kind).to(rows.dtype), rows) for kind in (torch.float16, torch.bfloat16)
    )
    return bool(_sum_to_one(rows, _COARSEST_SUM if is_coarse else _FINEST_SUM))


def logits_of_rows(rows: Tensor) -> Tensor:
    """The logarithms of rows of probabilities. Other rows are logits, as many models give in training."""
    rows = wide(rows)
    logs = rows.clamp_min(torch.finfo(rows.dtype).tiny).log()
    return torch.where(_sum_to_one(rows, _COARSEST_SUM), logs, rows)


def logits_of_column(column: Tensor) -> Tensor:
    """The logits of single probabilities. A column with values outside 0 to 1 holds logits already."""
    column = wide(column)
    return torch.where(((column >= 0) & (column <= 1)).all(), column.logit(_SMALLEST_OF_ONE), column)


def _sum_to_one(rows: Tensor, tolerance: float) -> Tensor:
    rows = wide(rows.detach())
    return (rows >= 0).all() & ((rows.sum(dim=1) - 1).abs() <= tolerance).all()
