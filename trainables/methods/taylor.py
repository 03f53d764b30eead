"""Baseline: Taylor pruning (Molchanov et al.), which is HGNP's rounds without the penalty."""

from search_spaces.methods.baselines import TaylorSettings
from trainables.methods.base import Pruned
from trainables.methods.hgnp.rounds import RoundMethod


class Taylor(RoundMethod[TaylorSettings]):
    def prune(self) -> Pruned:
        return self.in_rounds(self.dense())
