"""The runtimes in which models and single operations are timed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import nn
from torch.nn import functional

from search_spaces.sections.latency import Latency
from trainables.latency.operations import Attention, Linear, Operation
from trainables.latency.stopwatch import Call, Clock
from trainables.runtime.batches import Inputs, forward, moved_to

Loaded = Callable[[Inputs], Call]  # A loaded model: for some inputs, a call that does nothing but run it.

FILLING = 0.01  # The value of made-up inputs and weights. Zeros might be skipped, and tiny numbers are slow.


class CannotRun(Exception):
    """The runtime cannot take this model. The message says why."""


class Runtime(Clock, ABC):
    """A runtime turns a model, or one operation, into a call that is ready to be timed."""

    @abstractmethod
    def load(self, model: nn.Module) -> Loaded:
        """Make a model ready to run, in float32 as its export is. It may change `model`. Raises CannotRun."""

    @abstractmethod
    def prepare(self, operation: Operation) -> Call: ...


class Torch(Runtime):
    """Eager PyTorch, without gradients."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def load(self, model: nn.Module) -> Loaded:
        model = model.float().to(self.device).eval()
        return lambda inputs: partial(forward, model, moved_to(inputs, self.device))

    def prepare(self, operation: Operation) -> Call:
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
    def seconds(self, call: Call) -> float:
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
