"""A model in one safetensors file: its weights, and in the header how to build it. Nothing is pickled.

The header records the model's outputs on the study's probes, and on generated inputs. A file is written only
if the model that it builds gives them, and they are checked again whenever it is loaded.
"""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import cast

import torch
from safetensors.torch import load_file
from torch import nn

from search_spaces.errors import InputError, WorkError, first_line
from search_spaces.migrations import FORMAT
from trainables.checkpoint.layer_changes import apply_changes, changes_from
from trainables.checkpoint.model_header import HEADER_KEY, REMAKE, Damaged, Header, read_header
from trainables.checkpoint.probes import read_probes
from trainables.checkpoint.recorded_outputs import RecordedOutputs, generated, record_on_generated
from trainables.checkpoint.tensors import Tensors, checksum_of, write_tensors
from trainables.layers.copying import copied
from trainables.layers.modes import in_eval_mode
from trainables.models.adapting.adoption import InTargetUnits, release
from trainables.models.adapting.attention import with_packed_attention
from trainables.models.architecture import Architecture
from trainables.models.origin import Origin
from trainables.runtime.batches import Inputs, moved_to
from trainables.runtime.nested import map_leaves
from trainables.runtime.seeds import seeded
from trainables.runtime.user_code import UserCode
from trainables.storage.locations import Location
from trainables.storage.trial_files import CODE, PROBES
from trainables.surgery.blocks.config import settle_configs
from trainables.task import Task

Look = Callable[[nn.Module], object]  # It is shown the dense model, before that takes the stored layers.


def save_model(model: nn.Module, task: Task, file: Location) -> int:
    """Store the model, and return the file's length. Raises an InputError if a file cannot bring it back."""
    model = with_packed_attention(model if task.device.type == "cpu" else copied(model).cpu())
    with TemporaryDirectory(prefix="prunetune-", ignore_cleanup_errors=True) as folder:
        _write_and_prove(model, task, path := Path(folder, "model.safetensors"))
        Location(path).copy_to(file)
        return path.stat().st_size


def _write_and_prove(model: nn.Module, task: Task, path: Path) -> None:
    """Write the file and check its outputs. One fresh model shows what changed, then takes the file."""
    header = cast(Architecture, task.origin.build).as_header()
    with _refusing_on_error():
        fresh = fresh_model(json.loads(json.dumps(header)), None)
    changes, unsaved = changes_from(fresh, model)
    probes, tensors = moved_to(task.data.probes(), "cpu"), model.state_dict() | unsaved
    modules = {change["class"][0] for change in changes.values() if "class" in change}
    may_define_layers = filter(None, [task.origin.code, *task.own_methods.values()])
    header |= {
        "format": FORMAT,
        "input_mean": task.data.normalization["mean"],
        "input_std": task.data.normalization["std"],
        "output_scale": task.objective.output_scale,
        "changed": changes,
        "layer_code": [asdict(code) for code in may_define_layers if modules & code.modules().keys()],
        "checksum": checksum_of(tensors),
        "on_probes": asdict(recording := RecordedOutputs.of(model, probes)),
        "on_generated": record_on_generated(model, probes),
    }
    write_tensors(tensors, {HEADER_KEY: json.dumps(header)}, path)
    with _refusing_on_error():
        reloaded = _with_stored_layers(fresh, read_header(path), load_file(path), None, borrow=True)
        gap = recording.gap(reloaded, probes)
    if not gap <= recording.tolerance:
        raise _refusal(f"reloaded, its outputs are off by {gap:.2g} of the largest")


@contextmanager
def _refusing_on_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The layers' own code may raise anything.
        raise _refusal(f"{type(error).__name__}: {first_line(error)}") from None


def _refusal(problem: str) -> InputError:
    return InputError(
        f"the model cannot be stored ({problem}). A file holds layers, their tensors and their plain "
        "attributes, but no hooks or functions. Put such a change into the `forward` of a layer's class."
    )


def load_model(path: Path, home: Path, look: Look = id) -> nn.Module:
    """Load and check a stored model. `home` holds the user's code and, in a study, the probes."""
    model = load_bare_model(path, home, look)
    if scale := read_header(path)["output_scale"]:
        model.register_forward_hook(InTargetUnits(*scale))
    return model


def load_bare_model(path: Path, home: Path, look: Look = id) -> nn.Module:
    """Load the model as it was trained: a regression's outputs may not be in the targets' units."""
    header, tensors = _read(path)
    try:
        look(fresh := fresh_model(header, home / CODE))
        model = _with_stored_layers(fresh, header, tensors, home / CODE)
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


def load_for_the_user(path: Path, home: Path, look: Look = id) -> nn.Module:
    """Load a model for the user: a Hugging Face one returns its own output class, with any loss."""
    model = load_model(path, home, look)
    if "hub" in read_header(path):
        release(model)
    settle_configs(model)
    return model


def is_whole(path: Path) -> bool:
    """Whether the file exists, and is neither truncated nor changed. No model is built to tell."""
    try:
        _read(path)
    except (Damaged, WorkError):
        return False
    return True


def stored_probes(home: Path) -> Inputs:
    return map_leaves(torch.from_numpy, read_probes(home / PROBES).inputs)


def _read(path: Path) -> tuple[Header, Tensors]:
    header, tensors = read_header(path), load_file(path)
    if header["checksum"] not in (None, checksum_of(tensors)):
        raise WorkError(f"{path} is damaged, and does not give the trial's outputs. {REMAKE}")
    return header, tensors


def fresh_model(header: Header, code_copies: Path | None) -> nn.Module:
    architecture = Architecture.from_header(header)
    if architecture.code:
        architecture.code.load(code_copies)
    model = (Origin.view if architecture.hub else Origin.model)(
        Origin(architecture), 0
    )  # A hub model is new.
    return model.float() if header.get("all_float32") else model


def _with_stored_layers(
    fresh: nn.Module, header: Header, tensors: Tensors, code_copies: Path | None, borrow: bool = False
) -> nn.Module:
    own: dict[str, ModuleType] = {}
    for code in filter(None, [header.get("code"), *header["layer_code"]]):
        own |= UserCode.from_dict(code).modules(code_copies)
    with seeded(0):  # Building a layer draws random weights, which must not move the caller's generator.
        return in_eval_mode(apply_changes(fresh, header["changed"], tensors, own, borrow))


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
