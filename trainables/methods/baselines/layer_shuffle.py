"""Baseline: keep as many weights in each layer as magnitude pruning does, but at random (Frankle et al.)."""

import torch
from torch import Tensor, nn

from search_spaces.methods.baselines import LayerShuffleSettings
from trainables.methods.any_size import EpochMaskMethod
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.masks import prunable


class LayerShuffle(EpochMaskMethod[LayerShuffleSettings]):
    """Scores by the magnitudes, shuffled within each parameter."""

    def scores(self, model: nn.Module) -> Tensor:
        generator = seeded_generator(self.seed, "layer shuffle")
        magnitudes = [parameter.detach().abs().flatten() for parameter in prunable(model).values()]
        return torch.cat([values[torch.randperm(len(values), generator=generator)] for values in magnitudes])
