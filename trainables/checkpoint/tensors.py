"""Writing a model's tensors as a safetensors file, and the checksum that its header holds of them."""

import zlib
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from trainables.storage.buckets import StorageError

Tensors = dict[str, Tensor]


def write_tensors(tensors: Tensors, metadata: dict[str, str], path: Path) -> None:
    """Write from the tensors' own memory. Tied weights are copied, since safetensors refuses them."""
    apart, storages = {}, set()
    for name, tensor in tensors.items():
        storage = tensor.untyped_storage().data_ptr()
        apart[name] = (tensor.clone() if storage in storages else tensor).detach().cpu().contiguous()
        storages.add(storage)
    try:
        save_file(apart, path, metadata)
    except (OSError, SafetensorError) as error:
        raise StorageError(f"cannot write {path}: {error}.") from None


def checksum_of(tensors: Tensors) -> int:
    checksum = 0
    for _, tensor in sorted(tensors.items()):
        values = tensor.detach().cpu().contiguous().as_strided([tensor.numel()], [1])
        checksum = zlib.crc32(values.view(torch.uint8).numpy().data, checksum)
    return checksum
