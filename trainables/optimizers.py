"""A recipe's optimiser and learning-rate schedule."""

import math

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from search_spaces.recipe import Recipe


def make_optimizer(model: nn.Module, recipe: Recipe) -> Optimizer:
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    lr, decay = recipe.lr, recipe.weight_decay
    if recipe.optimizer == "sgd":
        return torch.optim.SGD(parameters, lr, recipe.momentum, weight_decay=decay, nesterov=recipe.nesterov)
    if recipe.optimizer == "adadelta":
        return torch.optim.Adadelta(parameters, lr, weight_decay=decay)
    adam = torch.optim.Adam if recipe.optimizer == "adam" else torch.optim.AdamW
    return adam(parameters, lr, weight_decay=decay, fused=True)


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


def optimizer_tensors(optimizer: Optimizer) -> dict[str, Tensor]:
    state = optimizer.state_dict()["state"]
    return {f"{index}.{key}": value for index, entry in state.items() for key, value in entry.items()}


def restore_optimizer(optimizer: Optimizer, tensors: dict[str, Tensor]) -> None:
    state: dict[int, dict[str, Tensor]] = {}
    for name, value in tensors.items():
        index, key = name.split(".")
        state.setdefault(int(index), {})[key] = value.clone()
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
