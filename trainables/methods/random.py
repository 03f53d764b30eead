"""Baseline: remove units, or mask weights, at random."""

import torch

from search_spaces.domains import Space, fixed
from search_spaces.methods.baselines import RandomSettings
from trainables.methods.base import KeepMethod, Pruned
from trainables.seeds import seeded_generator
from trainables.surgery.masks import flattened
from trainables.surgery.ordering import by_layer
from trainables.task import Task


class Random(KeepMethod[RandomSettings]):
    """Draws its order from the seed alone."""

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return task.sizer.prices.least if space["kind"] == fixed("mask") else task.sizer.narrowest

    def prune(self) -> Pruned:
        dense, generator = self.dense(), seeded_generator(self.seed, "random pruning")
        if self.settings.kind == "mask":
            scores = torch.randperm(len(flattened(dense.model)), generator=generator)
            return self.mask(dense, self.masks_for(dense.model, scores))
        orders = [torch.randperm(group.width, generator=generator) for group in self.task.groups]
        return self.remove(dense, by_layer(orders))
