"""Working on a GPU: sending tensors to it without waiting, and where it may round to TF32.

A plain copy returns only once the GPU has done all that is queued, so it idles while the next batch is read.
With TF32 a GPU multiplies at three digits. Only the convolutions of a training step may use it.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from trainables.runtime.nested import leaves, map_leaves


def is_host(device: torch.device | None) -> bool:
    return device is None or device.type == "cpu"


def multiplies_bfloat16(device: torch.device) -> bool:
    """Whether the device has instructions for that type. Without them, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    able: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return is_host(device) and bool(able.get("avx512_bf16") or able.get("amx_bf16"))


def sent(values: Any, device: torch.device | None) -> Tensor:
    """An array or a tensor as a tensor on `device`. The copy does not wait for the GPU."""
    tensor = torch.as_tensor(values)
    if is_host(device) or not tensor.is_cpu:
        return tensor
    return tensor.pin_memory().to(device, non_blocking=True)


def sent_ahead(batches: Iterable[Any], device: torch.device | None) -> Iterator[Any]:
    """Batches of arrays as tensors on `device`. Each is copied while the one before it is computed on."""
    if is_host(device):
        yield from (map_leaves(torch.as_tensor, batch) for batch in batches)
        return
    streams = torch.get_device_module(device)
    copying, computing = streams.Stream(), streams.current_stream()

    def arrived(batch: Any, copied: Any) -> Any:
        computing.wait_event(copied)
        for tensor in leaves(batch):
            tensor.record_stream(computing)  # This keeps a later copy from taking its memory too soon.
        return batch

    under_way = None
    for arrays in batches:
        with streams.stream(copying):
            following = map_leaves(lambda each: sent(each, device), arrays), copying.record_event()
        if under_way:
            yield arrived(*under_way)
        under_way = following
    if under_way:
        yield arrived(*under_way)


def forbid_tf32(device: torch.device) -> None:
    """Turn TF32 off in the whole process. cuDNN uses it by default, and a user's file may ask for more."""
    if device.type != "cpu":
        torch.backends.fp32_precision = torch.backends.cudnn.fp32_precision = "none"  # type: ignore[attr-defined]
        torch.set_float32_matmul_precision("highest")
        torch.backends.cudnn.allow_tf32 = False


@contextmanager
def working_on(device: torch.device) -> Iterator[None]:
    """Work on `device` in the caller's process. Its current GPU and its settings for TF32 come back."""
    backends: Any = torch.backends
    matmul, conv, on_cpu = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul
    before = {
        each: each.fp32_precision
        for each in (backends, backends.cudnn, matmul, on_cpu, conv, backends.cudnn.rnn)
    }
    try:
        with torch.cuda.device(device if device.type == "cuda" else -1):
            yield
    finally:
        if not is_host(device):  # PyTorch has two sets of switches, and refuses to read them if they differ.
            torch.set_float32_matmul_precision("high" if before[matmul] == "tf32" else "highest")
            backends.cudnn.allow_tf32 = before[conv] == "tf32"
            for each, precision in before.items():
                each.fp32_precision = precision


@contextmanager
def tf32_convolutions(device: torch.device) -> Iterator[None]:
    """Allow TF32 in convolutions, as PyTorch does. It is faster, and errs far less than a batch's noise."""
    if device.type != "cpu":
        torch.backends.cudnn.allow_tf32 = True
    try:
        yield
    finally:
        forbid_tf32(device)
