"""Telling a lack of memory, which may pass, from a fault of the model or the method."""

import re

_WORDS = re.compile("out of memory|can't allocate memory|_STATUS_ALLOC_FAILED|cusolverDnCreate|bad_alloc")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means a lack of memory. CUDA, cuBLAS, cuDNN and cuSOLVER say so only in words."""
    return isinstance(error, MemoryError) or bool(_WORDS.search(str(error)))


def raise_if_out_of_memory(error: BaseException) -> None:
    """Raise the error again if memory ran out, so that a try on a model does not take it for an answer."""
    if is_out_of_memory(error):
        raise error
