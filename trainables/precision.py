"""TF32, with which a GPU multiplies at three digits. Only the convolutions of a training step may use it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


def forbid_tf32(device: torch.device) -> None:
    """In the whole worker. cuDNN uses it by default, and a user's file may ask for more."""
    if device.type != "cpu":
        torch.backends.fp32_precision = torch.backends.cudnn.fp32_precision = "none"  # type: ignore[attr-defined]
        torch.set_float32_matmul_precision("highest")
        torch.backends.cudnn.allow_tf32 = False


@contextmanager
def tf32_convolutions(device: torch.device) -> Iterator[None]:
    """PyTorch's default, which is faster, and whose error is far below the noise of a batch."""
    if device.type != "cpu":
        torch.backends.cudnn.allow_tf32 = True
    try:
        yield
    finally:
        forbid_tf32(device)
