"""How long whole models take beside the dense one."""

import numpy as np

from search_spaces.records.columns import LATENCIES
from search_spaces.sections.latency import SHARE, SHARE_ERROR
from trainables.latency.runtimes import Loaded, Runtime
from trainables.latency.stopwatch import Patience, Turns, in_turns
from trainables.runtime.batches import Inputs, first_samples

_FOR_THE_REPORT = Patience(7, 30, 0.05)
_FOR_A_BUDGET = Patience(11, 50, 1), Patience(21, 300, 3), Patience(21, 300, 3)
_WANTED_ERROR = 0.015


def time_model(runtime: Runtime, model: Loaded, dense: Loaded, batch: Inputs) -> dict[str, float]:
    """Time one input and `batch`: the median and the interquartile range in ms, and the speed-up."""
    figures: list[float] = []
    for inputs in (first_samples(batch, 1), batch):
        turns = in_turns(runtime, [model(inputs)], [dense(inputs)], _FOR_THE_REPORT)
        low, median, high = np.percentile(1000 * turns.own, [25, 50, 75]).tolist()
        figures += [median, high - low, 1.0 if model is dense else 1 / turns.share]
    return dict(zip(LATENCIES, figures, strict=True))


def beside_dense(runtime: Runtime, model: Loaded, dense: Loaded, inputs: Inputs) -> Turns:
    """Time a model closely enough to check a budget. Of a few noisy tries, the steadiest counts."""
    tries = []
    for patience in _FOR_A_BUDGET:
        tries.append(turns := in_turns(runtime, [model(inputs)], [dense(inputs)], patience))
        if turns.error <= _WANTED_ERROR * turns.share:
            break
    return min(tries, key=lambda each: each.error / each.share)


def measure_share(runtime: Runtime, model: Loaded, dense: Loaded, inputs: Inputs) -> dict[str, float]:
    if model is dense:
        return {SHARE: 1.0, SHARE_ERROR: 0.0}
    turns = beside_dense(runtime, model, dense, inputs)
    return {SHARE: turns.share, SHARE_ERROR: turns.error}
