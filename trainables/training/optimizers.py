"""A recipe's optimiser and learning-rate schedule."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn, optim

from search_spaces.errors import InputError
from search_spaces.sections.recipe import Recipe


def make_optimizer(model: nn.Module, recipe: Recipe, state: dict[str, Tensor]) -> optim.Optimizer:
    """The recipe's optimiser for the parameters that train. It goes on from what `state_of` has given."""
    parameters = [each for each in model.parameters() if each.requires_grad]
    sparse = any(getattr(layer, "sparse", False) and _trains(layer) for layer in model.modules())
    if sparse and recipe.optimizer != "sgd":
        raise InputError(f"{recipe.optimizer} does not support sparse gradients. Use `optimizer: sgd`.")
    # A fused step walks through memory, so a parameter and its state must be laid out alike. State that was
    # restored or cut is contiguous.
    fused = not sparse and all(each.is_contiguous() and each.is_floating_point() for each in parameters)
    rules: dict[str, Any] = {
        "sgd": partial(optim.SGD, momentum=recipe.momentum, nesterov=recipe.nesterov, fused=fused),
        "adam": partial(optim.Adam, fused=fused),
        "adamw": partial(optim.AdamW, fused=fused),
        "adadelta": optim.Adadelta,
    }
    optimizer = rules[recipe.optimizer](parameters, lr=recipe.lr, weight_decay=recipe.weight_decay)
    by_number: dict[int, dict[str, Tensor]] = {}
    if recipe.optimizer == "sgd" and recipe.momentum and fused:
        # A fused step cannot begin one parameter's momentum later than another's, as a skipped layer needs.
        by_number = {n: {"momentum_buffer": torch.zeros_like(each)} for n, each in enumerate(parameters)}
    for name, value in state.items():
        number, key = name.split(".")
        by_number.setdefault(int(number), {})[key] = value.clone()
    optimizer.load_state_dict(optimizer.state_dict() | {"state": by_number})
    return optimizer


def forget_others(optimizer: optim.Optimizer, model: nn.Module) -> None:
    """Take out the parameters that the model no longer has, so that the state's numbers fit it again."""
    own, group = {*model.parameters()}, optimizer.param_groups[0]
    for parameter in (each for each in group["params"] if each not in own):
        optimizer.state.pop(parameter, None)
    group["params"] = [each for each in group["params"] if each in own]


def state_of(optimizer: optim.Optimizer) -> dict[str, Tensor]:
    """The optimiser's state as safetensors can hold it, under names such as "0.exp_avg"."""
    by_number = optimizer.state_dict()["state"]
    return {f"{number}.{key}": value for number, each in by_number.items() for key, value in each.items()}


def _trains(layer: nn.Module) -> bool:
    return any(each.requires_grad for each in layer.parameters())


def learning_rate(recipe: Recipe, epochs_done: float) -> float:
    """The rate after so many epochs. It depends on nothing else, so training can be picked up anywhere."""
    progress = epochs_done / recipe.epochs
    if recipe.schedule == "cosine":
        return recipe.lr * (1 + math.cos(math.pi * progress)) / 2
    if recipe.schedule == "step":
        return recipe.lr * recipe.gamma ** sum(progress >= share for share in recipe.milestones)
    if recipe.schedule == "exponential":
        return recipe.lr * recipe.gamma ** math.floor(epochs_done)
    return recipe.lr


def warmup_factor(epochs_done: float, warmup_epochs: float) -> float:
    """The share of the rate in use. `epochs_done` includes the coming step, so the first one moves too."""
    return min(1.0, epochs_done / warmup_epochs) if warmup_epochs else 1.0
