"""Reading every tensor in a file of weights, however it was saved. No code in the file is ever run.

A pickle that PyTorch's safe loader refuses reaches no class or function of any library. Each name in it
stands for a function below that describes a tensor, or for `Inert`, which only holds what it is given.
"""

import io
import pickle
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from search_spaces.errors import InputError

KEY = "model.weights"
MAX_NESTING = 100

_SAVE_IT = "Save it with torch.save(model.state_dict(), path), or as safetensors."
_OF_A_MODULE = ("_parameters", "_buffers", "_modules")  # A whole model's state dict leaves these names out.
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGE_TYPES = {
    **{"Float": torch.float32, "Double": torch.float64, "Half": torch.float16, "BFloat16": torch.bfloat16},
    **{"Long": torch.int64, "Int": torch.int32, "Short": torch.int16, "Char": torch.int8},
    **{"Byte": torch.uint8, "Bool": torch.bool, "ComplexFloat": torch.complex64},
    **{"ComplexDouble": torch.complex128, "QInt8": torch.int8, "QUInt8": torch.uint8, "QInt32": torch.int32},
}
_PROGRAMS = ("os", "posix", "nt", "sys", "subprocess")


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


class RunsAProgram(Exception):
    """Raised for a file that would call the system, as no checkpoint does. It names the function."""


class Inert:
    """Stands in for any object, such as a model, an optimiser or the training script's arguments."""

    def __new__(cls, *arguments: Any, **named: Any) -> "Inert":
        self = super().__new__(cls)
        self.contents = {}
        return self

    contents: dict[Any, Any]  # Its entries and attributes.

    def __call__(self, *arguments: Any) -> "Inert":
        return Inert()

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            self.contents.update(state)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.contents[key] = value

    def append(self, item: Any) -> None:
        self.contents[len(self.contents)] = item


@dataclass(eq=False)
class _Storage:
    dtype: torch.dtype
    read: Callable[[], bytes]
    values: Tensor | None = None


@dataclass(frozen=True, eq=False)
class StoredTensor:
    """A tensor that is read only when asked for. The older format keeps the values behind the pickle."""

    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]

    def read(self) -> Tensor:
        storage = self.storage
        if storage.values is None:
            raw = bytearray(storage.read())
            storage.values = torch.frombuffer(raw, dtype=storage.dtype) if raw else torch.empty(0)
        return storage.values.as_strided(self.shape, self.stride, self.offset)  # It checks the bounds.


def read_inertly(file: IO[bytes]) -> Any:
    """The file's contents, with a `StoredTensor` for each tensor. Those need `file` to stay open."""
    file.seek(0)
    zipped = file.read(2) == b"PK"
    file.seek(0)
    return _read_archive(zipfile.ZipFile(file)) if zipped else _read_legacy(file)


def _read_archive(archive: zipfile.ZipFile) -> Any:
    """Read the zip archive that `torch.save` or `torch.jit.save` wrote."""
    (folder,) = (
        name.removesuffix("data.pkl") for name in archive.namelist() if name.split("/")[1:] == ["data.pkl"]
    )
    return _Unpickler(
        archive.open(f"{folder}data.pkl"), lambda key: archive.read(f"{folder}data/{key}")
    ).load()


def _read_legacy(file: IO[bytes]) -> Any:
    """Read a plain pickle, or the older format: five pickles, and then each storage behind its length."""
    raw: dict[str, bytes] = {}
    storages: dict[str, _Storage] = {}

    def next_pickle() -> Any:
        return _Unpickler(file, raw.__getitem__, storages).load()

    if (first := next_pickle()) != _LEGACY_MAGIC:
        return first
    _, _, stored, keys = (next_pickle() for _ in range(4))
    for key in keys:
        (count,) = struct.unpack("<q", file.read(8))
        raw[key] = file.read(length := count * storages[key].dtype.itemsize)
        if len(raw[key]) != length:
            raise EOFError
    return stored


class _Unpickler(pickle.Unpickler):
    def __init__(
        self, file: IO[bytes], read: Callable[[str], bytes], storages: dict[str, _Storage] | None = None
    ) -> None:
        super().__init__(file, encoding="latin-1")
        self._read, self._storages = read, {} if storages is None else storages

    def find_class(self, module: str, name: str) -> Any:
        """A stand-in for the name. It is a new object each time, since a pickle can set its attributes."""
        if module in _PROGRAMS:
            raise RunsAProgram(f"{module}.{name}")
        if module.partition(".")[0] == "torch":
            if name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
                return lambda storage, offset, shape, stride, *_: StoredTensor(storage, offset, shape, stride)
            if name.startswith("_rebuild_parameter"):
                return lambda tensor, *_: tensor
            if name.startswith("_rebuild_from_type"):
                return lambda rebuild, _, arguments, __: rebuild(*arguments)
            if name == "_load_from_bytes":
                return lambda content: _read_legacy(io.BytesIO(content))
        if (module, name) == ("_codecs", "encode"):  # How the second protocol spells bytes.
            return lambda text, _: text.encode("latin-1")
        return type(name, (Inert,), {})

    def persistent_load(self, saved: Any) -> Any:
        if saved[0] != "storage":  # The older format saves a model's classes with their source.
            return saved[1]
        key, dtype = saved[2], _STORAGE_TYPES.get(saved[1].__name__.removesuffix("Storage"), torch.uint8)
        return self._storages.setdefault(key, _Storage(dtype, lambda: self._read(key)))
