"""The runtimes in which operations are timed, and the timing of whole models beside the dense one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from search_spaces.records.columns import LATENCIES
from search_spaces.sections.latency import SHARE, SHARE_ERROR, Latency
from trainables.latency.operations import Attention, Linear, Operation
from trainables.latency.stopwatch import Clock, Patience, Timeable, Turns, in_turns
from trainables.layers.modes import in_eval_mode
from trainables.runtime.batches import Inputs, first_samples, forward, moved_to

Loaded = Callable[[Inputs], Timeable]  # A loaded model: for some inputs, a call that does nothing but run it.

FILLING = 0.01  # The value of made-up inputs and weights. Zeros might be skipped, and tiny numbers are slow.
_FOR_THE_REPORT = Patience(7, 30, 0.05)
_FOR_A_BUDGET = Patience(11, 50, 1), Patience(21, 300, 3), Patience(21, 300, 3)
_WANTED_ERROR = 0.015


class CannotRun(Exception):
    """The runtime cannot take this model. The message says why."""


class Runtime(Clock, ABC):
    """A runtime turns a model, or one operation, into a call that is ready to be timed."""

    @abstractmethod
    def load(self, model: nn.Module) -> Loaded:
        """Make a model ready to run, in float32 as its export is. It may change `model`. Raises CannotRun."""

    @abstractmethod
    def prepare(self, operation: Operation) -> Timeable: ...


class Torch(Runtime):
    """Eager PyTorch, without gradients."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def load(self, model: nn.Module) -> Loaded:
        model = in_eval_mode(model.float().to(self.device))
        return lambda inputs: partial(forward, model, moved_to(inputs, self.device))

    def prepare(self, operation: Operation) -> Timeable:
        filled = partial(torch.full, fill_value=FILLING, device=self.device)
        x = filled(operation.inputs)
        if isinstance(operation, Attention):
            return partial(functional.scaled_dot_product_attention, x, x, x)
        weight = filled(operation.weight)
        if isinstance(operation, Linear):
            return partial(functional.linear, x, weight)
        geometry = operation.stride, operation.padding, operation.dilation, operation.transposed
        return partial(torch.convolution, x, weight, None, *geometry, [0] * (x.dim() - 2), operation.groups)

    @torch.inference_mode()
    def seconds(self, call: Timeable) -> float:
        if self.device.type != "cuda":
            return super().seconds(call)
        torch.cuda.synchronize()
        return super().seconds(lambda: (call(), torch.cuda.synchronize()))  # type: ignore[func-returns-value]

    def seconds_waited(self) -> float:
        """The time without a core. On a GPU it is 0, since waiting for one is no sign of other programs."""
        return super().seconds_waited() if self.device.type == "cpu" else 0


def device_name(latency: Latency | None, device: torch.device) -> str:
    """The name of the device that the runtime computes on, where trials compute on `device`."""
    return torch.cuda.get_device_name() if device.type == "cuda" and _is_torch(latency) else "CPU"


def require_installed(latency: Latency | None) -> None:
    if not _is_torch(latency):
        from trainables.export.writing import require_runtime  # Timing in torch needs none of its imports.

        require_runtime(".onnx", instead="time models with `latency: {runtime: torch}`")


def runtime_for(latency: Latency | None, device: torch.device, probes: Inputs, free_length: bool) -> Runtime:
    """The study's runtime, with as many threads as torch. Models are exported on the few `probes`."""
    if _is_torch(latency):
        return Torch(device)
    from trainables.latency.onnx_runtime import OnnxRuntime

    return OnnxRuntime(probes, free_length)


def _is_torch(latency: Latency | None) -> bool:
    return latency is None or latency.runtime == "torch"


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
