"""Putting `SplitAttention` in the place of `nn.MultiheadAttention` for pruning, and taking it out again."""

import torch
from torch import nn

from trainables.layers.copying import copied
from trainables.layers.finding import tied_layers
from trainables.layers.kinds.base import AddedLayer
from trainables.layers.modes import evaluating, plain_attention
from trainables.models.adapting.attention import SplitAttention
from trainables.runtime.batches import Inputs, Outputs, are_close, forward
from trainables.runtime.seeds import seeded_everywhere

_NESTING = "used_nested_tensor"


def split_attention(model: nn.Module) -> nn.Module:
    """Replace each of the `packed_layers` with a `SplitAttention`, in place."""
    for path, layer in packed_layers(model).items():
        model.set_submodule(path, SplitAttention(layer))
    for encoder in model.modules():
        # An encoder's nested tensors need the packed weights.
        if isinstance(encoder, nn.TransformerEncoder) and _split_layers(encoder):
            vars(encoder).update({_NESTING: encoder.use_nested_tensor}, use_nested_tensor=False)
    return model


@torch.no_grad()
def survives_splitting(model: nn.Module, example: Inputs) -> bool:
    """Split the model's attention in place, and say whether it still gives the same outputs.

    It may not, if its own code reads the packed weights or hooks them.
    """

    def outputs() -> Outputs:
        with evaluating(model), plain_attention(), seeded_everywhere(0):
            return forward(model, example)

    try:
        before = outputs()
        split_attention(model)
        return are_close(outputs(), before)
    except Exception:  # The model's own code may raise anything.
        return False


def with_packed_attention(model: nn.Module) -> nn.Module:
    """A copy with PyTorch's own attention, or the model itself if PyTorch's kernels could not run it."""
    split = _split_layers(model)
    has_added_layers = any(isinstance(layer, AddedLayer) for layer in model.modules())
    if not split or has_added_layers or not all(layer.is_whole for layer in split.values()):
        return model
    model = copied(model)
    for path, layer in _split_layers(model).items():
        model.set_submodule(path, layer.packed())
    for encoder in model.modules():
        if _NESTING in vars(encoder):
            encoder.use_nested_tensor = vars(encoder).pop(_NESTING)
    return model


def packed_layers(model: nn.Module) -> dict[str, nn.MultiheadAttention]:
    """The attention layers to split. A subclass may compute anything, and shared weights must stay so."""
    found = {
        path: layer
        for path, layer in model.named_modules(remove_duplicate=False)
        if path and type(layer) is nn.MultiheadAttention
    }
    tied, layers = tied_layers(model) if found else set(), [*found.values()]
    return {
        path: layer
        for path, layer in found.items()
        if layers.count(layer) == 1 and tied.isdisjoint([path, f"{path}.out_proj"])
    }


def _split_layers(model: nn.Module) -> dict[str, SplitAttention]:
    return {path: layer for path, layer in model.named_modules() if isinstance(layer, SplitAttention)}
