"""A few validation inputs, on which stored models and exports are checked. It needs no torch.

A study's folder keeps them twice: as the model takes them, and as the user's data holds them.
"""

import io
import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from search_spaces.errors import InputError
from trainables.checkpoint.signature import ONE_INPUT
from trainables.runtime.nested import leaves, map_leaves
from trainables.storage.locations import Location


@dataclass(frozen=True)
class Probes:
    """The probes' arrays, nested as the model takes them, and their names, nested alike."""

    inputs: Any
    names: Any


def write_probes(file: Location, tensors: Any, names: Any) -> None:
    arrays = {name: each.numpy() for name, each in zip(leaves(names), leaves(tensors), strict=True)}
    file.write(save(arrays, {"names": json.dumps(names)}))


def read_probes(path: Path) -> Probes:
    try:
        with safe_open(path, "np") as file:
            if not file.metadata():  # A file without names holds one array.
                return Probes(file.get_tensor(file.keys()[0]), ONE_INPUT)
            names = json.loads(file.metadata()["names"])
            return Probes(map_leaves(file.get_tensor, names), names)
    except (OSError, SafetensorError, KeyError, ValueError):
        raise InputError(f"{path} is missing or damaged. `prunetune resume` writes it again.") from None


def write_held_probes(file: Location, samples: Sequence[np.ndarray] | Sequence[Path]) -> None:
    """Store the samples as one .npz file, in which an image file is an array of its bytes."""
    arrays = [np.fromfile(each, np.uint8) if isinstance(each, Path) else each for each in samples]
    np.savez(content := io.BytesIO(), *arrays)
    file.write(content.getvalue())


def read_held_probes(path: Path) -> list[np.ndarray]:
    """The stored samples, or an empty list if the study has stored none."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return [file[name] for name in file.files]
    except FileNotFoundError:
        return []
    except (OSError, EOFError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. `prunetune resume` writes it again.") from None
