"""How long a model takes for one input."""

import statistics
import time
from collections.abc import Sequence

import torch
from torch import Tensor, nn

_WARMUP_CALLS = 5
_ROUNDS = 30


@torch.inference_mode()
def median_latencies_ms(models: Sequence[nn.Module], example: Tensor) -> list[float]:
    """On one thread. The models take turns, so that a busy moment slows them all alike."""
    threads, x = torch.get_num_threads(), example[:1]
    times: list[list[float]] = [[] for _ in models]
    torch.set_num_threads(1)
    try:
        for model in models:
            for _ in range(_WARMUP_CALLS):
                model(x)
        for _ in range(_ROUNDS):
            for model, taken in zip(models, times, strict=True):
                model(x)  # Brings its weights back into the CPU's cache.
                started = time.perf_counter()
                model(x)
                taken.append(1000 * (time.perf_counter() - started))
    finally:
        torch.set_num_threads(threads)
    return [statistics.median(taken) for taken in times]
