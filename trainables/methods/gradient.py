"""Baseline: mask the weights with the smallest |θ ∇L|. Before any training, this is SNIP (Lee et al.)."""

import torch
from torch import Tensor, nn

from search_spaces.methods.baselines import GradientSettings
from trainables.data.dataset import Split
from trainables.layers import scoring_copy
from trainables.methods.base import EpochMaskMethod
from trainables.seeds import seeded_generator
from trainables.surgery.masks import flattened, prunable
from trainables.training.stages import Stage
from trainables.training.trainer import cross_entropy

_SAMPLES = 2048


class Gradient(EpochMaskMethod[GradientSettings]):
    def stages(self) -> list[Stage]:
        return super().stages() if self.epoch else []

    def scores(self, model: nn.Module) -> Tensor:
        sample = self.task.data.train.sample(_SAMPLES, seeded_generator(self.seed, "gradient scores"))
        gradient = mean_gradient(model, sample, self.task.study.train.batch_size)
        return (gradient * flattened(model) if self.settings.times_weight else gradient).abs()


def mean_gradient(model: nn.Module, data: Split, batch_size: int) -> Tensor:
    """∇L over `data`, laid out as θ."""
    model = scoring_copy(model).requires_grad_()
    for inputs, labels in data.batches(batch_size):
        (cross_entropy(model, inputs, labels) * len(labels) / len(data)).backward()
    return torch.cat(
        [(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in prunable(model).values()]
    )
