"""A model in one safetensors file: its weights, and in the header how to build it. Nothing is pickled.

The header records the model's outputs on the study's probes, and on generated inputs. A file is written only
if the model that it builds gives them, and they are checked again whenever it is loaded.
"""

import json
import warnings
import zlib
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import cast

import torch
from safetensors.torch import load_file
from torch import nn

from search_spaces.errors import InputError, WorkError
from search_spaces.migrations import FORMAT
from trainables.checkpoint.layer_changes import LayerState, apply_changes, changes_from, layer_states
from trainables.checkpoint.model_header import HEADER_KEY, REMAKE, Damaged, Header, read_header
from trainables.checkpoint.probes import read_probes
from trainables.checkpoint.recorded_outputs import RecordedOutputs, generated, record_on_generated
from trainables.layers.copying import copied, load_into
from trainables.models.adapting.adoption import InTargetUnits, release
from trainables.models.adapting.attention_swaps import with_packed_attention
from trainables.models.architecture import Architecture
from trainables.models.origin import Origin
from trainables.runtime.batches import Inputs, moved_to
from trainables.runtime.nested import map_leaves
from trainables.runtime.seeds import seeded
from trainables.runtime.user_code import UserCode
from trainables.storage.locations import Location
from trainables.storage.trial_files import CODE, PROBES
from trainables.task import Task
from trainables.training.resuming import Tensors, packed, unpacked


def save_model(model: nn.Module, task: Task, file: Location) -> int:
    """Returns the file's length. Raises an InputError for a model that a file cannot bring back."""
    on_cpu = with_packed_attention(model if task.device.type == "cpu" else copied(model).cpu())
    changes, unsaved = changes_from(_dense_layers(task), on_cpu)
    probes, tensors = moved_to(task.data.probes(), "cpu"), on_cpu.state_dict() | unsaved
    modules = {change["class"][0] for change in changes.values() if "class" in change}
    may_define_layers = filter(None, [task.origin.code, *task.own_methods.values()])
    header = cast(Architecture, task.origin.build).as_header() | {
        "format": FORMAT,
        "input_mean": task.data.normalization["mean"],
        "input_std": task.data.normalization["std"],
        "output_scale": task.objective.output_scale,
        "changed": changes,
        "layer_code": [asdict(code) for code in may_define_layers if modules & code.modules().keys()],
        "checksum": _checksum(tensors),
        "on_probes": asdict(recording := RecordedOutputs.of(on_cpu, probes)),
        "on_generated": record_on_generated(on_cpu, probes),
    }
    content = packed(tensors, {HEADER_KEY: (written := json.dumps(header))})
    try:
        gap = recording.gap(_rebuilt(json.loads(written), unpacked(content), None), probes)
        is_same = gap <= recording.tolerance
        problem = None if is_same else f"reloaded, its outputs are off by {gap:.2g} of the largest"
    except Exception as error:  # Whatever the layers' own code makes of it.
        problem = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
    if problem:
        raise InputError(
            f"the model cannot be stored ({problem}). A file holds layers, their tensors and their plain "
            "attributes, but no hooks or functions. Put such a change into the `forward` of a layer's class."
        )
    file.write(content)
    return len(content)


def load_model(path: Path, home: Path) -> nn.Module:
    """`home` holds the user's code, and in a study's folder the probes."""
    model = load_bare_model(path, home)
    if scale := read_header(path)["output_scale"]:
        model.register_forward_hook(InTargetUnits(*scale))
    return model


def load_bare_model(path: Path, home: Path) -> nn.Module:
    """As it was trained and recorded: a regression's outputs may not yet be in the targets' units."""
    header, tensors = _read(path)
    try:
        model = _rebuilt(header, tensors, home / CODE)
    except InputError as error:
        if not (withheld := header.get("withheld")):
            raise
        raise InputError(
            f"{error} The arguments {', '.join(withheld)} looked like secrets, and were not published. Let "
            "the factory read a secret from an environment variable, and give other arguments another name."
        ) from None
    except (AttributeError, ImportError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} does not fit the model as it is built today ({error}). Install the study's libraries."
        ) from None
    if header["on_probes"] and (home / PROBES).is_file():
        _require_recorded_outputs(model, RecordedOutputs(**header["on_probes"]), stored_probes(home), path)
    elif proof := header["on_generated"]:
        _require_recorded_outputs(
            model, RecordedOutputs(**proof["recording"]), generated(proof["inputs"]), path
        )
    else:
        warnings.warn(f"{home / PROBES} is missing, so the model's outputs were not checked.", stacklevel=3)
    return model


def load_for_the_user(path: Path, home: Path) -> nn.Module:
    """A Hugging Face model returns its own kind of output, with a loss if it is given labels."""
    model = load_model(path, home)
    if "hub" in read_header(path):
        release(model)
    return model


def is_whole(path: Path) -> bool:
    """False for a file that is missing, truncated or changed. It builds no model."""
    try:
        _read(path)
    except (Damaged, WorkError):
        return False
    return True


def stored_probes(home: Path) -> Inputs:
    return map_leaves(torch.from_numpy, read_probes(home / PROBES).inputs)


def _read(path: Path) -> tuple[Header, Tensors]:
    header, tensors = read_header(path), load_file(path)
    if header["checksum"] not in (None, _checksum(tensors)):
        raise WorkError(f"{path} is damaged, and does not give the trial's outputs. {REMAKE}")
    return header, tensors


def _checksum(tensors: Tensors) -> int:
    checksum = 0
    for _, tensor in sorted(tensors.items()):
        values = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        checksum = zlib.crc32(values.view(-1).view(torch.uint8).numpy().data, checksum)
    return checksum


@lru_cache(maxsize=2)
def _dense_layers(task: Task) -> dict[str, LayerState]:
    return layer_states(task.origin.model(seed=0))


def _rebuilt(header: Header, tensors: Tensors, code_copies: Path | None) -> nn.Module:
    architecture = Architecture.from_header(header)
    own: dict[str, ModuleType] = {}
    for code in filter(None, [architecture.code, *map(UserCode.from_dict, header["layer_code"])]):
        own |= code.modules(code_copies)
    with seeded(0):  # Building draws random weights, which must not move the caller's generator.
        model = apply_changes(Origin(architecture).model(seed=0), header["changed"], tensors, own)
    load_into(model, {name: tensors[name] for name in model.state_dict()})
    return model.eval()


def _require_recorded_outputs(
    model: nn.Module, recording: RecordedOutputs, inputs: Inputs, path: Path
) -> None:
    if (gap := recording.gap(model, inputs)) <= recording.tolerance:
        return
    if not recording.can_check(model, inputs):
        warnings.warn("The model is random in eval mode, so its outputs were not checked.", stacklevel=4)
        return
    raise WorkError(
        f"{path} does not give the trial's outputs (off by {gap:.2g} of the largest). Restore the file, and "
        "check that the model's code and libraries are those of the study."
    )
