"""Baseline: mask the weights with the smallest |θ ∇L|. Before any training, this is SNIP (Lee et al.)."""

import torch
from torch import Tensor, nn

from search_spaces.methods.baselines import GradientSettings
from trainables.data.dataset import Split
from trainables.layers.copying import scoring_copy
from trainables.methods.any_size import EpochMaskMethod
from trainables.methods.base import require_gradient
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.masks import flattened, prunable
from trainables.training.losses import Loss
from trainables.training.stages import Stage

_SAMPLES = 2048


class Gradient(EpochMaskMethod[GradientSettings]):
    """Scores by the mean gradient over a sample of the training data."""

    def check(self) -> None:
        super().check()
        require_gradient(self.task)
        self.task.require_trainable(self.task.conditions.train, "train")

    def stages(self) -> list[Stage]:
        return super().stages() if self.epoch else []

    def scores(self, model: nn.Module) -> Tensor:
        sample = self.task.data.train.sample(_SAMPLES, seeded_generator(self.seed, "gradient scores"))
        gradient = mean_gradient(
            model.to(self.task.device),
            Loss(self.task.objective),
            sample,
            self.task.conditions.train.batch_size,
        )
        return (gradient * flattened(model) if self.settings.times_weight else gradient).abs()


def mean_gradient(model: nn.Module, loss: Loss, data: Split, batch_size: int) -> Tensor:
    """∇L over `data`, laid out as θ."""
    model = scoring_copy(model).requires_grad_()
    for inputs, targets in data.batches(batch_size):
        (loss(model, inputs, targets) * loss.objective.samples_in(inputs) / len(data)).backward()
    return torch.cat(
        [(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in prunable(model).values()]
    )
