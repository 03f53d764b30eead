"""How long models take, for one input and for a large batch."""

import time

import numpy as np
import torch
from torch import nn

from search_spaces.columns import LATENCIES
from trainables.batches import Inputs, first_samples, forward, sample_count
from trainables.nested import leaves

_WARMUP_CALLS = 2
_MOST_ROUNDS, _FEWEST_ROUNDS = 30, 7
_SECONDS_A_MODEL = 0.05  # After these, the fewest rounds will do.


@torch.inference_mode()
def time_model(model: nn.Module, dense: nn.Module, batch: Inputs) -> dict[str, float]:
    """The median and the interquartile range in milliseconds, and the speed-up over `dense`."""
    return dict(
        zip(
            LATENCIES,
            [*_timed(model, dense, first_samples(batch, 1)), *_timed(model, dense, batch)],
            strict=True,
        )
    )


def _timed(model: nn.Module, dense: nn.Module, inputs: Inputs) -> list[float]:
    """The two take turns, so that a busy moment slows both alike."""
    for _ in range(_WARMUP_CALLS):
        forward(dense, inputs)
        forward(model, inputs)
    pairs: list[tuple[float, float]] = []
    enough = time.monotonic() + _SECONDS_A_MODEL
    while len(pairs) < (_MOST_ROUNDS if time.monotonic() < enough else _FEWEST_ROUNDS):
        pairs.append((_once(dense, inputs), _once(model, inputs)))
    beside, own = np.array(pairs).T
    low, median, high = np.percentile(own, [25, 50, 75])
    return [float(median), float(high - low), float(np.median(beside / own))]


def _once(model: nn.Module, inputs: Inputs) -> float:
    if sample_count(inputs) == 1:
        forward(model, inputs)  # Brings its weights back into the processor's cache.
    _wait_for(inputs)
    started = time.perf_counter()
    forward(model, inputs)
    _wait_for(inputs)
    return 1000 * (time.perf_counter() - started)


def _wait_for(inputs: Inputs) -> None:
    if leaves(inputs)[0].is_cuda:
        torch.cuda.synchronize()
