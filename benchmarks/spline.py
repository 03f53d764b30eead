"""The order of removal, against the paper's loop as it is written."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import Effort, Finding, in_turns, require_same
from trainables.methods.spline.redundancy import redundancy, removals

UNITS, RHO = 4096, 0.05


def order(effort: Effort) -> Iterator[Finding]:
    generator = torch.Generator().manual_seed(0)
    w, b = (torch.randn(UNITS, width, dtype=torch.float64, generator=generator) for width in (256, 1))
    seconds, orders = in_turns(
        effort, ours=lambda: removals(w, b, RHO).order.tolist()[:-1], peer=lambda: _literal(w, b)
    )
    require_same(orders["ours"][0] == orders["peer"][0], "the orders differ")
    yield Finding(
        "Spline order, 4,096 units",
        "A fresh argmin for each removal",
        seconds["ours"],
        seconds["peer"],
        least=20,
    )


def _literal(w: Tensor, b: Tensor) -> list[int]:
    matrix, norms, removed = redundancy(w, b, RHO).numpy(), w.norm(dim=1), []
    np.fill_diagonal(matrix, np.inf)
    for _ in range(len(w) - 1):
        first, second = divmod(int(matrix.argmin()), len(w))
        removed.append(weaker := first if norms[first] < norms[second] else second)
        matrix[weaker] = matrix[:, weaker] = np.inf
    return removed
