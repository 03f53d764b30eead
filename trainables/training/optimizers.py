"""A recipe's optimiser and learning-rate schedule."""

import math

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from search_spaces.recipe import Recipe


def make_optimizer(model: nn.Module, recipe: Recipe) -> Optimizer:
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    lr, decay = recipe.lr, recipe.weight_decay
    # A fused step walks through memory, so a parameter and its state must be laid out alike. State that was
    # restored or cut is contiguous.
    sparse = any(getattr(module, "sparse", False) for module in model.modules())
    fused = not sparse and all(each.is_contiguous() and each.is_floating_point() for each in parameters)
    if recipe.optimizer == "sgd":
        return torch.optim.SGD(
            parameters, lr, recipe.momentum, weight_decay=decay, nesterov=recipe.nesterov, fused=fused
        )
    if recipe.optimizer == "adadelta":
        return torch.optim.Adadelta(parameters, lr, weight_decay=decay)
    adam = torch.optim.Adam if recipe.optimizer == "adam" else torch.optim.AdamW
    return adam(parameters, lr, weight_decay=decay, fused=fused)


def learning_rate(recipe: Recipe, epochs_done: float) -> float:
    """A function of progress alone, so that training can be picked up at any epoch."""
    progress = epochs_done / recipe.epochs
    if recipe.schedule == "cosine":
        return recipe.lr * (1 + math.cos(math.pi * progress)) / 2
    if recipe.schedule == "step":
        return recipe.lr * recipe.gamma ** sum(progress >= share for share in recipe.milestones)
    if recipe.schedule == "exponential":
        return recipe.lr * recipe.gamma ** math.floor(epochs_done)
    return recipe.lr


def warmup_factor(epochs_done: float, warmup_epochs: float) -> float:
    """`epochs_done` counts the step that it is for, so the first one moves too."""
    return min(1.0, epochs_done / warmup_epochs) if warmup_epochs else 1.0


def optimizer_tensors(optimizer: Optimizer) -> dict[str, Tensor]:
    state = optimizer.state_dict()["state"]
    return {f"{index}.{key}": value for index, entry in state.items() for key, value in entry.items()}


def restore_optimizer(optimizer: Optimizer, tensors: dict[str, Tensor]) -> None:
    state: dict[int, dict[str, Tensor]] = {}
    for name, value in tensors.items():
        index, key = name.split(".")
        state.setdefault(int(index), {})[key] = value.clone()
    settings = optimizer.param_groups[0]
    # Fused SGD cannot begin one parameter's momentum later than another's, as a skipped layer needs.
    if settings.get("fused") and settings.get("momentum"):
        for number, parameter in enumerate(settings["params"]):
            state.setdefault(number, {"momentum_buffer": torch.zeros_like(parameter)})
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
