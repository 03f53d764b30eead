"""Baseline: Taylor pruning (Molchanov et al.), which is HGNP's rounds without the penalty."""

from search_spaces.methods.baselines import TaylorSettings
from trainables.methods.base import Pruned
from trainables.methods.hgnp.rounds import RoundMethod


class Taylor(RoundMethod[TaylorSettings]):
    """Rounds of pruning from the trained dense model, under the task's own loss."""

    def prune(self) -> Pruned:
        return self.in_rounds(self.dense())
