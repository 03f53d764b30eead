"""Counting all of a model's outputs, also those beside the ones that its task is about, such as features."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from trainables.objectives.base import TaskObjective, relative_error, relative_noise
from trainables.runtime.batches import Outputs, tensors_in
from trainables.runtime.nested import leaves

EveryOutput = tuple[Outputs, tuple[Tensor, ...]]  # What the task gets, and the other real tensors.


def show_every_output(model: nn.Module) -> None:
    """Make the model return an `EveryOutput`. This is for a copy that is only run, and never handed on."""
    with_every_output(model, lambda every: every)


def with_every_output(model: nn.Module, use: Callable[[EveryOutput], Any]) -> ExitStack:
    """Hand each call's outputs to `use`, as to a forward hook, until the result is closed."""
    returned: list[Any] = []

    def hook(_: nn.Module, inputs: Any, outputs: Outputs) -> Any:
        own = {*map(id, leaves(outputs))}
        others = (each for each in tensors_in(returned.pop()) if id(each) not in own)
        return use((outputs, tuple(each.nan_to_num(0, 0, 0) for each in others if _is_real(each))))

    hooks = ExitStack()
    hooks.enter_context(model.register_forward_hook(lambda *call: returned.append(call[-1]), prepend=True))
    hooks.enter_context(model.register_forward_hook(hook))
    return hooks


def divergence(
    objective: TaskObjective, found: EveryOutput, wanted: EveryOutput, temperature: float
) -> Tensor:
    """The task's divergence, plus the relative error of each other output that has kept its shape."""
    others = (relative_error(*pair) for pair in zip(found[1], wanted[1], strict=False) if _alike(*pair))
    return sum(others, objective.divergence(found[0], wanted[0], temperature))


def label_free_loss(
    objective: TaskObjective, outputs: EveryOutput, generator: torch.Generator, temperature: float
) -> Tensor:
    """The loss whose gradients tell how much each layer's error adds to `divergence`."""
    own = objective.label_free_loss(outputs[0], generator, temperature)
    return sum((relative_noise(each, generator) for each in outputs[1]), own)


def _is_real(output: Tensor) -> bool:
    return output.is_floating_point() and output.dim() > 0 and output.numel() > 0


def _alike(found: Tensor, wanted: Tensor) -> bool:
    return found.shape == wanted.shape
