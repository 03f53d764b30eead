"""Making the user's module into one that every method can work on, and finding its last layers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError
from trainables.layers.copying import copied
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.registry import unit_rows, weighted_kind
from trainables.layers.modes import evaluating
from trainables.layers.tracing import trace, watching
from trainables.layers.visits import is_causal_lm
from trainables.runtime.batches import Inputs, Outputs, forward, sample_count, shapes_of
from trainables.runtime.nested import leaves
from trainables.runtime.torch_internals import is_compiled, remove_forward_hook
from trainables.runtime.user_code import blamed_on

UNFROZEN = "The whole model is frozen, as for inference. Where it has to train, all of it does."
_FAR_FROM_ZERO = 1 << 13  # With a mean of so many deviations, float32 rounds to a thousandth of one.


def adopt(model: Any, key: str, all_outputs: bool = False) -> nn.Module:
    """A plain copy on the CPU. It returns its logits as a tensor, unless `all_outputs` are wanted.

    That of a language model shares its parameters' memory, as an `Origin` expects.
    """
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise InputError(f"{key}: expected a plain torch.nn.Module, got {type(model).__name__}.")
    with blamed_on(key, "the model cannot be copied. "):
        return adopt_in_place(copied(inner := unwrapped(model), is_causal_lm(inner)), all_outputs)


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside any wrappers that compile it, or spread it over devices."""
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel) or is_compiled(model):
        model = next(model.children())
    return model


def adopt_in_place(model: nn.Module, all_outputs: bool) -> nn.Module:
    """Do what `adopt` does, with no copy, to a model that nothing else refers to."""
    model.cpu().zero_grad()
    if not [*model.children()]:  # A layer needs a name.
        model = nn.Sequential(model)
    release(model)
    if not all_outputs:
        model.register_forward_hook(_logits)
    return model


def is_frozen(model: nn.Module) -> bool:
    """Whether all parameters are frozen. That is done for inference, and says nothing of what may train."""
    return not any(parameter.requires_grad for parameter in model.parameters())


def release(model: nn.Module) -> None:
    """Let an adopted model return what its own `forward` does."""
    remove_forward_hook(model, _logits)


def _logits(_: nn.Module, inputs: Any, output: Any) -> Any:
    """A forward hook that takes the logits out of what a model returns. Saved models hold its name."""
    if isinstance(output, Tensor):
        return output
    if isinstance(output, Mapping):
        return output.get("logits", output)
    return getattr(output, "logits", output[0] if isinstance(output, tuple | list) else output)


@dataclass(frozen=True)
class InTargetUnits:
    """A forward hook that undoes the targets' standardisation. Saved models hold its name."""

    mean: list[float]
    std: list[float]

    def __call__(self, _: nn.Module, inputs: Any, output: Any) -> Any:
        if not isinstance(output, Tensor):  # It is a Hugging Face model's output class.
            output.logits = self(_, inputs, output.logits)
            return output
        if any(abs(mean) > _FAR_FROM_ZERO * std for mean, std in zip(self.mean, self.std, strict=True)):
            output = output.double()  # float32 would blur such targets, as it does Unix times.
        return output * output.new_tensor(self.std) + output.new_tensor(self.mean)


def outputs_of(model: nn.Module, example: Inputs) -> Outputs:
    with (
        blamed_on("model", f"it cannot take a batch of the data, of shape {shapes_of(example)}. "),
        evaluating(model),
        torch.no_grad(),
    ):
        outputs = forward(model, example)
    count = sample_count(example)
    for part in leaves(outputs) or [outputs]:
        if not isinstance(part, Tensor) or part.shape[:1] != (count,):
            raise InputError(
                f"model: for {count} inputs it returns {_described(part)}. Return a tensor with the batch "
                "first, on its own or in a field called logits."
            )
    return outputs


def output_width(model: nn.Module, example: Inputs) -> int:
    """The number of class scores or targets that the model gives for each input."""
    outputs = outputs_of(model, example)
    if not isinstance(outputs, Tensor) or outputs.dim() > 2:
        raise InputError(
            f"model: for {sample_count(example)} inputs it returns {_described(outputs)}. Return a row of "
            "class scores or of targets for each, as a tensor or in a field called logits. For other "
            "outputs, make `task` a prunetune.Objective."
            + " For a language model, set `task: language`."
            * (is_causal_lm(model))
        )
    return outputs[0].numel()


def _described(output: Any) -> str:
    return f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"


def find_heads(model: nn.Module, example: Inputs) -> list[str]:
    """For each output tensor, the last layer to run that has one row for each of its channels."""
    layers = weighted_layers(model)
    heads: list[str] = []
    called = [call.name for call in reversed(trace(model, example)) if call.name in layers]
    for output in reversed(leaves(outputs_of(model, example))):
        # Channels lie on axis 1 of a row or a map, and last for tokens. A single one is often squeezed away.
        widths = {output.shape[1]} if output.dim() == 2 else {1, *output.shape[1:2], *output.shape[1:][-1:]}
        fitting = (name for name in called if len(unit_rows(layers[name])) in widths)
        if head := next((name for name in fitting if name not in heads), None):
            heads.insert(0, head)
    return heads


def head_outputs(model: nn.Module, head: str, example: Inputs) -> Tensor:
    """What the last layer gives, before anything that the model does to it."""
    seen: list[Tensor] = []
    with watching({head: model.get_submodule(head)}, lambda _, __, output: seen.append(output.clone())):
        outputs_of(model, example)
    return seen[-1]


def resize_head(model: nn.Module, head: str, outputs: int) -> None:
    layer = weighted_layers(model)[head]
    kind = weighted_kind(layer)
    for name, (axis, index) in kind.cuts(layer, "out", torch.zeros(outputs, dtype=torch.int64)).items():
        if isinstance(old := getattr(layer, name), nn.Parameter):
            setattr(layer, name, nn.Parameter(old.detach().index_select(axis, index)))
    kind.set_width(layer, "out", outputs)
    layer.reset_parameters()
