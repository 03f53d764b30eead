"""Writing a trial's model for `load_pruned`, and checking that it loads into the study's dense model."""

from pathlib import Path

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError
from trainables.checkpoint.model_file import fresh_model, stored_probes
from trainables.checkpoint.model_header import read_header
from trainables.checkpoint.own_code.loading import load
from trainables.checkpoint.own_code.saving import save
from trainables.export.writing import require_close
from trainables.layers.modes import evaluating
from trainables.models.adapting.adoption import adopt_in_place
from trainables.runtime.batches import Inputs, forward, tensors_in
from trainables.runtime.seeds import seeded_everywhere
from trainables.storage.trial_files import CODE


def write_safetensors(model: nn.Module, stored: Path, home: Path, out: Path) -> float:
    """Save the model of the `stored` file, load it as a user would, and return the largest difference."""
    save(model, out)
    try:
        loaded, _ = load(fresh_model(read_header(stored), home / CODE), out)
    except InputError as error:
        problem = str(error).removeprefix(str(out)).partition(". ")[0]
        raise InputError(
            f"the trial cannot be loaded into the study's own dense model. Its file{problem}. Write a .pt2 "
            "or .onnx file, or use results.load_model."
        ) from None
    inputs = stored_probes(home)
    found, wanted = (_outputs(each, inputs) for each in (loaded, model))
    if len(found) > len(wanted):  # The study's model returns only its logits.
        found = _outputs(adopt_in_place(loaded, all_outputs=False), inputs)
    return max(require_close(*pair) for pair in zip(found, wanted, strict=True))


@torch.no_grad()
def _outputs(model: nn.Module, inputs: Inputs) -> list[Tensor]:
    with evaluating(model), seeded_everywhere(0, "export"):
        return [each.double() for each in tensors_in(forward(model, inputs))]
