"""What a piece of work is granted, and making a worker keep to it."""

import gc
import math
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from threadpoolctl import threadpool_limits

from search_spaces.errors import WorkError, first_sentence
from search_spaces.sections.execution import Resources
from trainables.runtime.hardware import raise_if_out_of_memory

# Data may fill this share of a trial's GPU memory. The model and activations need the rest.
_DATA_SHARE = 0.25


@dataclass(frozen=True)
class GrantedResources:
    """The CPUs and the share of a GPU that Ray reserves for a piece of work, and where it computes."""

    cpu: float
    gpu: float
    on_gpu: bool
    alone: bool = False  # True for a last try of work that has run out of memory.

    @classmethod
    def of(cls, resources: Resources, has_gpus: bool, cores_a_gpu: float = 0) -> "GrantedResources":
        gpu = float(has_gpus if resources.gpu == "auto" else resources.gpu)
        on_gpu = gpu > 0 and resources.device == "auto"
        share_of_cores = max(1, math.floor(on_gpu * gpu * cores_a_gpu))
        return cls(share_of_cores if resources.cpu == "auto" else resources.cpu, gpu, on_gpu)

    def with_no_neighbours(self) -> "GrantedResources":
        return replace(self, gpu=math.ceil(self.gpu), alone=True)

    @property
    def threads(self) -> int:
        return math.ceil(self.cpu)

    def __str__(self) -> str:
        return f"{self.cpu:g} CPU" + (f" and {self.gpu:g} GPU" if self.gpu else "")


def settle_into(granted: GrantedResources) -> torch.device:
    """Limit this process's threads, and return the device to compute on. Ray has hidden the other GPUs."""
    threadpool_limits(granted.threads)  # This limits NumPy's threads.
    torch.set_num_threads(granted.threads)
    if not granted.on_gpu:
        return torch.device("cpu")
    try:
        torch.ones(1, device="cuda").sum().item()
    except (RuntimeError, AssertionError) as error:
        raise_if_out_of_memory(error)  # The GPU works, and a neighbour has filled it.
        raise WorkError(
            f"a trial was given a GPU of {socket.gethostname()}, but torch cannot use it "
            f"({first_sentence(error)}). Mend that node's driver or torch, or compute on CPUs with "
            "--set resources.gpu=0 or resources.device=cpu."
        ) from None
    torch.backends.cudnn.deterministic = True  # Koopman replays an epoch, and so does a recovered trial.
    return torch.device("cuda", torch.cuda.current_device())


@contextmanager
def settled_for_a_while(granted: GrantedResources) -> Iterator[torch.device]:
    """Apply `settle_into` for the block only, so that the driver gets its threads back afterwards."""
    threads = torch.get_num_threads()
    try:
        with threadpool_limits(granted.threads):
            yield settle_into(granted)
    finally:
        torch.set_num_threads(threads)


def room_for_data(granted: GrantedResources) -> int:
    """The bytes of the GPU's memory in which data may stay."""
    if not granted.on_gpu or granted.alone:
        return 0
    free, total = torch.cuda.mem_get_info()
    return int(_DATA_SHARE * min(free, granted.gpu * total))


def release_gpu_memory() -> None:
    """Give back the GPU memory that torch has cached, which other trials on a shared GPU would lack."""
    if torch.cuda.is_initialized():
        gc.collect()  # A failed trial's traceback holds its tensors in a cycle.
        torch.cuda.empty_cache()
