"""Reading every tensor in a file of weights, however it was saved. No code in the file is ever run."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from search_spaces.errors import InputError
from trainables.models.loading.inert_pickle import Inert, RunsAProgram, StoredTensor, read_inertly

KEY = "model.weights"
MAX_NESTING = 100

_SAVE_IT = "Save it with torch.save(model.state_dict(), path), or as safetensors."
_OF_A_MODULE = ("_parameters", "_buffers", "_modules")  # A whole model's state dict leaves these names out.


def read_tensors(path: Path) -> dict[str, Tensor]:
    """All of the file's tensors, each named by the keys that lead to it, joined by dots."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{KEY}: cannot read {path}: {error.strerror}. Name the file of weights.") from None
    with file:
        if (start := file.read(64)).startswith(b"version https://git-lfs"):
            raise InputError(f"{KEY}: {path} is only a Git LFS pointer. Fetch it with `git lfs pull`.")
        try:
            tensors = dict(
                _tensors_in(load_file(path) if start[8:9] == b"{" else _unpickled(file), (), set())
            )
        except RunsAProgram as function:
            raise InputError(
                f"{KEY}: {path} holds more than tensors: it would call {function}. Nothing was run, but do "
                "not trust this file. Get the weights from another source."
            ) from None
        except RecursionError:
            raise InputError(f"{KEY}: {path} is nested more than {MAX_NESTING} deep. {_SAVE_IT}") from None
        except Exception:  # A damaged file can raise anything.
            raise InputError(f"{KEY}: {path} is damaged, or is no file of PyTorch's. {_SAVE_IT}") from None
    if not tensors:
        raise InputError(f"{KEY}: {path} holds no tensors. {_SAVE_IT}")
    return tensors


def _unpickled(file: IO[bytes]) -> Any:
    try:
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception:  # Most often, the file holds an object that the safe loader does not know.
        return read_inertly(file)


def _tensors_in(stored: Any, keys: tuple[str, ...], seen: set[int]) -> Iterator[tuple[str, Tensor]]:
    if isinstance(stored, Tensor | StoredTensor):
        yield ".".join(keys), stored.detach() if isinstance(stored, Tensor) else stored.read()
        return
    if not isinstance(stored, Inert | Mapping | list | tuple) or id(stored) in seen:
        return
    if len(keys) > MAX_NESTING:
        raise RecursionError
    seen.add(id(stored))
    contents = stored.contents if isinstance(stored, Inert) else stored
    for key, part in contents.items() if isinstance(contents, Mapping) else enumerate(contents):
        yield from _tensors_in(part, keys if key in _OF_A_MODULE else (*keys, str(key)), seen)
