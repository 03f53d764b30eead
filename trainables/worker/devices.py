"""What a piece of work is granted, and making a worker keep to it."""

import math
import socket
from dataclasses import dataclass

import torch
from threadpoolctl import threadpool_limits

from search_spaces.errors import WorkError
from search_spaces.resources import Resources


@dataclass(frozen=True)
class GrantedResources:
    """The CPUs and the share of a GPU that Ray reserves for a piece of work, and where it computes."""

    cpu: float
    gpu: float
    on_gpu: bool

    @classmethod
    def of(cls, resources: Resources, has_gpus: bool) -> "GrantedResources":
        gpu = float(has_gpus if resources.gpu == "auto" else resources.gpu)
        return cls(resources.cpu, gpu, gpu > 0 and resources.device == "auto")

    @property
    def threads(self) -> int:
        return math.ceil(self.cpu)

    def __str__(self) -> str:
        return f"{self.cpu:g} CPU" + (f" and {self.gpu:g} GPU" if self.gpu else "")


def settle_into(granted: GrantedResources) -> torch.device:
    """Limit this process's threads, and return the device to compute on. Ray has hidden the other GPUs."""
    threadpool_limits(granted.threads)  # NumPy's too.
    torch.set_num_threads(granted.threads)
    if not granted.on_gpu:
        return torch.device("cpu")
    try:
        torch.ones(1, device="cuda").sum().item()
    except (RuntimeError, AssertionError) as error:
        reason = str(error).strip().splitlines()[0].partition(". ")[0].rstrip(".")
        raise WorkError(
            f"a trial was given a GPU of {socket.gethostname()}, but torch cannot use it ({reason}). Mend "
            "that node's driver or torch, or compute on CPUs with --set resources.gpu=0 or "
            "resources.device=cpu."
        ) from None
    torch.backends.cudnn.deterministic = True  # Koopman replays an epoch, and so does a recovered trial.
    return torch.device("cuda", torch.cuda.current_device())
