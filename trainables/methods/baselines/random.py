"""Baseline: remove units, or mask weights, at random."""

import torch

from search_spaces.methods.baselines import RandomSettings
from trainables.methods.any_size import EitherKindMethod
from trainables.methods.base import Pruned
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.masks import flattened


class Random(EitherKindMethod[RandomSettings]):
    """Draws its order from the seed alone."""

    def prune(self) -> Pruned:
        dense, generator = self.dense(), seeded_generator(self.seed, "random pruning")
        if self.settings.kind == "mask":
            scores = torch.randperm(len(flattened(dense.model)), generator=generator)
            return self.mask(dense, self.masks_for(dense.model, scores))
        orders = [torch.randperm(group.width, generator=generator) for group in self.task.groups]
        return self.remove(dense, self.order_by_layers(dense.model, orders))
