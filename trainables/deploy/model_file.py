"""A model in one safetensors file: its weights, and in the header how to build it. Nothing is pickled."""

import json
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from search_spaces.errors import InputError
from search_spaces.study import FORMAT
from trainables.data.dataset import Dataset
from trainables.layers import evaluating, load_into
from trainables.methods.edmd.block import KoopmanBlock, Shape
from trainables.models.architecture import Architecture
from trainables.models.origin import Origin
from trainables.seeds import seeded
from trainables.storage.locations import Location
from trainables.surgery.cutting import width_names
from trainables.task import Task
from trainables.training.checkpoints import packed

RECORDED_CLASSES = 16

_HEADER = "prunetune"
_PROBES = 6


def probe_inputs(data: Dataset) -> Tensor:
    """The inputs on which a model's file records its outputs, for checking an export."""
    return data.val.take(np.linspace(0, len(data.val) - 1, _PROBES).astype(int))[0]


def save_model(model: nn.Module, task: Task, file: Location) -> int:
    """Returns the file's length."""
    changed = {}
    for name, original in _dense_layers(task).items():
        if (description := _describe(model.get_submodule(name))) != original:
            changed[name] = description
    with evaluating(model), torch.no_grad():
        outputs = model(probe_inputs(task.data))[:, :RECORDED_CLASSES].tolist()
    header = cast(Architecture, task.origin.build).as_header() | {
        "format": FORMAT,
        "input_mean": task.data.normalization["mean"],
        "input_std": task.data.normalization["std"],
        "changed": changed,
        "outputs": [[float(f"{value:.6g}") for value in row] for row in outputs],
    }
    file.write(content := packed(model.state_dict(), {_HEADER: json.dumps(header)}))
    return len(content)


def read_header(path: Path) -> dict[str, Any]:
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER])
    except (OSError, SafetensorError, KeyError, ValueError) as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Restore it, or run the study anew."
        ) from None
    if header["format"] > FORMAT:
        raise InputError(
            f"{path} has format {header['format']}; this version reads {FORMAT}. Upgrade prunetune."
        )
    return header


def load_model(path: Path, code_copies: Path | None = None) -> nn.Module:
    header = read_header(path)
    architecture = Architecture.from_header(header)
    if architecture.code:
        architecture.code.load(code_copies)
    model, weights = Origin(architecture).model(seed=0), load_file(path)
    with seeded(0):  # Building draws random weights, which must not move the caller's generator.
        for name, description in header["changed"].items():
            _rebuild(model, name, description, weights)
    if weights.keys() != model.state_dict().keys():
        raise InputError(
            f"{path} does not fit the model as it is built today. Install the study's libraries."
        )
    load_into(model, weights)
    return model.eval()


@lru_cache(maxsize=2)
def _dense_layers(task: Task) -> dict[str, Any]:
    return {name: _describe(layer) for name, layer in task.initial_model(seed=0).named_modules()}


def _describe(layer: nn.Module) -> dict[str, Any] | None:
    if isinstance(layer, KoopmanBlock):
        return {"type": "edmd", "shape": asdict(layer.shape), "scale": layer.scale}
    if isinstance(layer, nn.Identity):
        return {"type": "identity"}
    if names := (*width_names(layer, "in"), *width_names(layer, "out")):
        return {
            "type": "resized",
            "widths": {key: getattr(layer, key) for key in (*names, "groups") if hasattr(layer, key)},
        }
    return None


def _rebuild(model: nn.Module, name: str, description: dict[str, Any], weights: dict[str, Any]) -> None:
    if description["type"] == "edmd":
        model.set_submodule(name, KoopmanBlock(Shape(**description["shape"]), description["scale"]))
    elif description["type"] == "identity":
        model.set_submodule(name, nn.Identity())
    else:
        layer = model.get_submodule(name)
        for key, width in description["widths"].items():
            setattr(layer, key, tuple(width) if isinstance(width, list) else width)
        for key, tensor in layer.state_dict(keep_vars=True).items():
            tensor.data = tensor.new_empty(weights[f"{name}.{key}"].shape)
