"""Writing a model as a folder of transformers' own, and proving in another process that this loads it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError, WorkError
from trainables.checkpoint.signature import ONE_INPUT
from trainables.checkpoint.tensors import write_tensors
from trainables.export.writing import hushed
from trainables.layers.visits import is_causal_lm
from trainables.runtime.batches import Inputs, forward
from trainables.runtime.nested import map_leaves
from trainables.surgery.blocks.config import hub_models

SHARD_BYTES = 2 * 10**9

_TOLERANCE, _IN_HALF_PRECISION = 1e-3, 0.1  # Of the logits' length. Other kernels round otherwise.


def loading_class(model: nn.Module) -> str:
    """The name of the class of transformers whose `from_pretrained` reads the model's folder."""
    name = type(model).__name__
    if "" not in hub_models(model) or not type(model).__module__.startswith("transformers."):
        raise InputError(
            f"--out: a folder is for transformers' own models, and this is a {name}. Name a file that ends "
            "in .pt2, .onnx or .safetensors."
        )
    tasks = ("ForSequenceClassification", "ForImageClassification")
    own = (f"AutoModel{task}" for task in tasks if name.endswith(task))
    return "AutoModelForCausalLM" if is_causal_lm(model) else next(own, name)


def write_folder(model: Any, inputs: Inputs, folder: Path) -> float:
    """Write the weights, the config and any generation settings. Returns the loaded logits' largest gap."""
    class_name = loading_class(model)
    # transformers loads generation settings that contradict each other, but refuses to save them.
    if generation := getattr(model, "generation_config", None):
        model.generation_config = type(generation)()
    with hushed():
        model.save_pretrained(folder, max_shard_size=SHARD_BYTES)  # It raises if no config states the model.
    for shard in folder.glob("*.safetensors"):  # safetensors lets only their owner read them.
        shutil.copymode(folder / "config.json", shard)
    if generation:
        generation.to_json_file(folder / "generation_config.json")
    inputs = map_leaves(lambda each: each.to(model.dtype) if each.is_floating_point() else each, inputs)
    with torch.no_grad():
        logits = forward(model, inputs).logits
    found = _checked(
        folder,
        class_name,
        ({ONE_INPUT: inputs} if isinstance(inputs, Tensor) else inputs) | {"logits": logits},
    )
    if not max(found["gaps"]) <= (_TOLERANCE if model.dtype.itemsize > 2 else _IN_HALF_PRECISION):
        raise _failure(
            f"its logits, or those of `generate`, are off by {max(found['gaps']):.2g} of their length"
        )
    return found["largest"]


def _checked(folder: Path, class_name: str, probes: dict[str, Tensor]) -> dict[str, Any]:
    with TemporaryDirectory(prefix="prunetune-") as scratch:
        write_tensors(probes, {}, file := Path(scratch, "probes.safetensors"))
        command: list[Any] = [
            sys.executable,
            "-P",
            Path(__file__).with_name("folder_check.py"),
            folder,
            class_name,
            file,
        ]
        ran = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | {"HF_HUB_OFFLINE": "1"}
        )
    if ran.returncode:
        raise _failure(
            (ran.stderr.strip() or f"it ended with the status {ran.returncode}").splitlines()[-1][:300]
        )
    return json.loads(ran.stdout.splitlines()[-1])


def _failure(problem: str) -> WorkError:
    return WorkError(
        f"transformers does not load the folder as the trial's model ({problem}), so nothing was written. "
        "Export a .safetensors file for load_pruned."
    )
