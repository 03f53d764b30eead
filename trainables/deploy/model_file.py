"""A model in one safetensors file: its weights, and in the header how to build it. Nothing is pickled.

The header records the model's outputs on the study's probes. A file is written only if the model that it
builds gives them, and they are checked again whenever it is loaded.
"""

import json
import warnings
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from search_spaces.errors import InputError, WorkError
from search_spaces.study import FORMAT
from trainables.batches import Inputs, forward, moved_to
from trainables.deploy.layer_changes import (
    LayerState,
    apply_changes,
    changes_from,
    from_format_1,
    layer_states,
)
from trainables.deploy.probes import probe_inputs, read_probes
from trainables.layers import copied, evaluating, load_into
from trainables.models.architecture import Architecture
from trainables.models.attention_swaps import with_packed_attention
from trainables.models.origin import Origin
from trainables.models.own import InTargetUnits, release
from trainables.nested import leaves, map_leaves
from trainables.seeds import seeded, seeded_everywhere
from trainables.storage.locations import Location
from trainables.storage.trial_files import CODE, PROBES
from trainables.task import Task
from trainables.training.checkpoints import Tensors, packed, unpacked
from trainables.user_code import UserCode

_HEADER = "prunetune"
_RECORDED_VALUES = 16  # Of each output tensor, for each probe.
_TOLERANCE = 1e-3  # Of the largest recorded output.
_FORMAT_1_TOLERANCE = 2e-2  # It recorded on the trial's device, where a GPU's TF32 keeps three digits.


def save_model(model: nn.Module, task: Task, file: Location) -> int:
    """Returns the file's length. Raises an InputError for a model that a file cannot bring back."""
    on_cpu = with_packed_attention(model if task.device.type == "cpu" else copied(model).cpu())
    changes, unsaved = changes_from(_dense_layers(task), on_cpu)
    probes = moved_to(probe_inputs(task.data), "cpu")
    modules = {change["class"][0] for change in changes.values() if "class" in change}
    header = cast(Architecture, task.origin.build).as_header() | {
        "format": FORMAT,
        "input_mean": task.data.normalization["mean"],
        "input_std": task.data.normalization["std"],
        "output_scale": task.objective.output_scale,
        "changed": changes,
        "layer_code": [asdict(code) for code in task.user_code if modules & code.modules().keys()],
        "outputs": [
            [float(f"{value:.6g}") for value in row] for row in _recorded(on_cpu, probes, FORMAT).tolist()
        ],
    }
    content = packed(on_cpu.state_dict() | unsaved, {_HEADER: (written := json.dumps(header))})
    try:
        gap = _gap(_rebuilt(json.loads(written), unpacked(content), None), header, probes)
        problem = None if gap <= _TOLERANCE else f"reloaded, its outputs are off by {gap:.2g} of the largest"
    except Exception as error:  # Whatever the layers' own code makes of it.
        problem = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
    if problem:
        raise InputError(
            f"the model cannot be stored ({problem}). A file holds layers, their tensors and their plain "
            "attributes, but no hooks or functions. Put such a change into the `forward` of a layer's class."
        )
    file.write(content)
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
    return header | ({"changed": from_format_1(header["changed"])} if header["format"] == 1 else {})


def load_model(path: Path, home: Path, strict: bool = False) -> nn.Module:
    """`home` holds the probes and the user's code. `strict` gives format 1 no wider tolerance."""
    header = read_header(path)
    try:
        model = _rebuilt(header, load_file(path), home / CODE)
    except InputError:
        raise
    except (AttributeError, ImportError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} does not fit the model as it is built today ({error}). Install the study's libraries."
        ) from None
    if (home / PROBES).is_file():
        tolerance = _FORMAT_1_TOLERANCE if header["format"] == 1 and not strict else _TOLERANCE
        _require_recorded_outputs(model, header, stored_probes(home), tolerance, path)
    else:  # Format 1 logged its models to MLflow without them.
        warnings.warn(f"{home / PROBES} is missing, so the model's outputs were not checked.", stacklevel=3)
    if scale := header.get("output_scale"):
        model.register_forward_hook(InTargetUnits(*scale))
    return model


def load_for_the_user(path: Path, home: Path) -> nn.Module:
    """A Hugging Face model returns its own kind of output, with a loss if it is given labels."""
    model = load_model(path, home)
    if "hub" in read_header(path):
        release(model)
    return model


def stored_probes(home: Path) -> Inputs:
    return map_leaves(torch.from_numpy, read_probes(home / PROBES).inputs)


@lru_cache(maxsize=2)
def _dense_layers(task: Task) -> dict[str, LayerState]:
    return layer_states(task.origin.model(seed=0))


def _rebuilt(header: dict[str, Any], tensors: Tensors, code_copies: Path | None) -> nn.Module:
    architecture = Architecture.from_header(header)
    own: dict[str, ModuleType] = {}
    for code in filter(None, [architecture.code, *map(UserCode.from_dict, header.get("layer_code", []))]):
        own |= code.modules(code_copies)
    with seeded(0):  # Building draws random weights, which must not move the caller's generator.
        model = apply_changes(Origin(architecture).model(seed=0), header["changed"], tensors, own)
    load_into(model, {name: tensors[name] for name in model.state_dict()})
    return model.eval()


def _require_recorded_outputs(
    model: nn.Module, header: dict[str, Any], probes: Inputs, tolerance: float, path: Path
) -> None:
    if (gap := _gap(model, header, probes)) <= tolerance:
        return
    if header["format"] == 1 and _is_random(model, probes):  # That format recorded its outputs unseeded.
        warnings.warn("The model is random in eval mode, so its outputs were not checked.", stacklevel=4)
        return
    raise WorkError(
        f"{path} does not give the trial's outputs (off by {gap:.2g} of the largest). Restore the file, and "
        "check that the model's code and libraries are those of the study."
    )


def _is_random(model: nn.Module, probes: Inputs) -> bool:
    first, second = (_recorded(model, probes, 1, seed).nan_to_num() for seed in (0, 1))
    return not torch.equal(first, second)


def _gap(model: nn.Module, header: dict[str, Any], probes: Inputs) -> float:
    """The largest difference from the recorded outputs, as a share of the largest of them."""
    found, recorded = _recorded(model, probes, header["format"]), torch.tensor(header["outputs"])
    if found.shape != recorded.shape:
        return float("inf")
    return float((found - recorded).abs().max()) / max(float(recorded.abs().max()), 1e-30)


@torch.no_grad()
def _recorded(model: nn.Module, probes: Inputs, file_format: int, seed: int = 0) -> Tensor:
    """A row for each probe. Format 1 took the first values, but spaced ones see more than a corner."""
    with evaluating(model), seeded_everywhere(seed, "recorded outputs"):
        rows = [output.reshape(len(output), -1).float() for output in leaves(forward(model, probes))]
    # An odd step, or it would stay in one column of an image.
    steps = [1 if file_format == 1 else max(1, (row.shape[1] // _RECORDED_VALUES - 1) | 1) for row in rows]
    return torch.cat(
        [row[:, ::step][:, :_RECORDED_VALUES] for row, step in zip(rows, steps, strict=True)], dim=1
    )
