"""A few validation inputs, on which every stored model records its outputs. It needs no torch."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
