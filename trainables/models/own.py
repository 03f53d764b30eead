"""Making the user's module into one that every method can work on."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError
from trainables.layers import evaluating, trace, weighted_layers
from trainables.user_code import blamed_on


def adopt(model: Any, key: str) -> nn.Module:
    """A plain float32 copy on the CPU, which returns its logits as a tensor."""
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise InputError(f"{key}: expected a plain torch.nn.Module, got {type(model).__name__}.")
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel) or hasattr(
        model, "_orig_mod"
    ):
        model = next(model.children())
    with blamed_on(key, "the model cannot be copied. "):
        model = copy.deepcopy(model).float().cpu()
    model.zero_grad()
    if not [*model.children()]:  # A layer needs a name.
        model = nn.Sequential(model)
    if _logits not in model._forward_hooks.values():
        model.register_forward_hook(_logits)
    return model


def release(model: nn.Module) -> None:
    """Let an adopted model return what its own `forward` does."""
    for number in [number for number, hook in model._forward_hooks.items() if hook is _logits]:
        del model._forward_hooks[number]


def _logits(_: nn.Module, inputs: Any, output: Any) -> Any:
    if isinstance(output, Tensor):
        return output
    if isinstance(output, Mapping):
        return output.get("logits", output)
    return getattr(output, "logits", output[0] if isinstance(output, tuple | list) else output)


def outputs_of(model: nn.Module, example: Tensor) -> Tensor:
    shape = "x".join(map(str, example.shape))
    with (
        blamed_on("model", f"it cannot take a batch of the data, of shape {shape}. "),
        evaluating(model),
        torch.no_grad(),
    ):
        outputs = model(example)
    if not isinstance(outputs, Tensor) or outputs.dim() != 2 or len(outputs) != len(example):
        found = (
            f"the shape {tuple(outputs.shape)}"
            if isinstance(outputs, Tensor)
            else f"a {type(outputs).__name__}"
        )
        raise InputError(
            f"model: for {len(example)} inputs it returns {found}. Return a row of class scores for each, "
            f"as a "
            "tensor or in a field called logits."
        )
    return outputs


def find_head(model: nn.Module, example: Tensor) -> str | None:
    """The last layer to run that has one row for each output."""
    layers, outputs = weighted_layers(model), outputs_of(model, example).shape[1]
    called = (call.name for call in reversed(trace(model, example)) if call.name in layers)
    return next((name for name in called if len(layers[name].weight) == outputs), None)


def resize_head(model: nn.Module, head: str, classes: int) -> None:
    layer = weighted_layers(model)[head]
    setattr(layer, "out_features" if isinstance(layer, nn.Linear) else "out_channels", classes)
    for name, old in list(layer.named_parameters(recurse=False)):
        setattr(layer, name, nn.Parameter(old.new_empty(classes, *old.shape[1:])))
    layer.reset_parameters()
