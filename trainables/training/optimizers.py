"""A recipe's optimiser and learning-rate schedule."""

import math

from torch import Tensor, nn

from search_spaces.sections.recipe import Recipe
from trainables.training.update_rules import SGD, Adadelta, Adam, Optimizer


def make_optimizer(model: nn.Module, recipe: Recipe) -> Optimizer:
    parameters: list[Tensor] = [each for each in model.parameters() if each.requires_grad]
    lr, decay = recipe.lr, recipe.weight_decay
    # A fused step walks through memory, so a parameter and its state must be laid out alike. State that was
    # restored or cut is contiguous.
    sparse = any(getattr(module, "sparse", False) for module in model.modules())
    fused = not sparse and all(each.is_contiguous() and each.is_floating_point() for each in parameters)
    if recipe.optimizer == "sgd":
        return SGD(parameters, lr, decay, fused, momentum=recipe.momentum, nesterov=recipe.nesterov)
    if recipe.optimizer == "adadelta":
        return Adadelta(parameters, lr, decay)
    return Adam(parameters, lr, decay, fused, decoupled=recipe.optimizer == "adamw")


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
