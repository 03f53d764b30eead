"""This machine's cores and memory. It needs no torch."""

import os
import re

_OUT_OF_MEMORY = re.compile(
    "out of memory|can't allocate memory|_STATUS_ALLOC_FAILED|cusolverDnCreate|bad_alloc"
)


def usable_cores() -> int:
    """The cores that this process may run on. Slurm and taskset allow only some of a machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means a lack of memory. CUDA, cuBLAS, cuDNN and cuSOLVER say so only in words."""
    return isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def raise_if_out_of_memory(error: BaseException) -> None:
    """Raise the error again if memory ran out, so that a try on a model does not take it for an answer."""
    if is_out_of_memory(error):
        raise error
