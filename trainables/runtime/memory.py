"""Telling a lack of memory, which may pass, from a fault of the model or the method."""

import re

_WORDS = re.compile("out of memory|can't allocate memory|_STATUS_ALLOC_FAILED|cusolverDnCreate|bad_alloc")


def is_out_of_memory(error: BaseException) -> bool:
    """Only torch's own allocator has a class for it. CUDA, cuBLAS, cuDNN and cuSOLVER raise plain errors."""
    return isinstance(error, MemoryError) or bool(_WORDS.search(str(error)))


def raise_if_out_of_memory(error: BaseException) -> None:
    """For code that tries something on a model, and would take the error for the model's answer."""
    if is_out_of_memory(error):
        raise error
