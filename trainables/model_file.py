"""A model in one safetensors file: its weights, and in the header how to build it. Nothing is pickled."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from search_spaces.architectures import read_model
from search_spaces.errors import InputError
from search_spaces.study import FORMAT
from trainables.folders import replacing
from trainables.layers import BatchNorm, Conv
from trainables.methods.edmd.block import KoopmanBlock, Shape
from trainables.models import build_model
from trainables.seeds import seeded
from trainables.task import Task

_HEADER = "prunetune"
_WIDTHS = ("in_features", "out_features", "in_channels", "out_channels", "num_features")


def save_model(model: nn.Module, task: Task, path: Path) -> None:
    with seeded(0):
        dense = build_model(task.study.model, task.data.input_shape, task.data.classes)
    changed = {}
    for name, original in dense.named_modules():
        if (description := _describe(model.get_submodule(name))) != _describe(original):
            changed[name] = description
    header = {
        "format": FORMAT,
        "model": task.study.model.model_dump(),
        "input_shape": task.data.input_shape,
        "classes": task.data.classes,
        "input_mean": task.data.train.mean,
        "input_std": task.data.train.std,
        "changed": changed,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        weights = {name: value.contiguous() for name, value in model.state_dict().items()}
        save_file(weights, partial, metadata={_HEADER: json.dumps(header)})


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


def load_model(path: Path) -> nn.Module:
    header = read_header(path)
    with seeded(0):  # Building draws random weights, which must not move the caller's generator.
        model = build_model(read_model(header["model"]), tuple(header["input_shape"]), header["classes"])
        weights = load_file(path)
        for name, description in header["changed"].items():
            _rebuild(model, name, description, weights)
    model.load_state_dict(weights)
    return model.eval()


def _describe(layer: nn.Module) -> dict[str, Any] | None:
    if isinstance(layer, KoopmanBlock):
        return {"type": "edmd", "shape": asdict(layer.shape), "scale": layer.scale}
    if isinstance(layer, nn.Identity):
        return {"type": "identity"}
    if isinstance(layer, nn.Linear | Conv | BatchNorm):
        return {
            "type": "resized",
            "widths": {key: getattr(layer, key) for key in _WIDTHS if hasattr(layer, key)},
        }
    return None


def _rebuild(model: nn.Module, name: str, description: dict[str, Any], weights: dict[str, Any]) -> None:
    if description["type"] == "edmd":
        model.set_submodule(name, KoopmanBlock(Shape(**description["shape"]), description["scale"]))
    elif description["type"] == "identity":
        model.set_submodule(name, nn.Identity())
    else:
        layer = model.get_submodule(name)
        vars(layer).update({key: description["widths"][key] for key in _WIDTHS if hasattr(layer, key)})
        for key, tensor in layer.state_dict(keep_vars=True).items():
            tensor.data = tensor.new_empty(weights[f"{name}.{key}"].shape)
