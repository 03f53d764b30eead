"""The control: the dense model, with the fine-tuning that the pruned ones get."""

from search_spaces.methods.base import Settings
from trainables.methods.base import Method, Pruned


class Unpruned(Method[Settings]):
    """Removes nothing. It shows how much of a pruned model's score is owed to the further training."""

    def prune(self) -> Pruned:
        dense = self.dense()
        return Pruned(dense.model, dense.spent, mended=frozenset(dict(dense.model.named_modules())))
