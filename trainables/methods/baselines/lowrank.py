"""Baseline: low-rank factors (after Jaderberg et al., Tai et al. and Zhang et al.), and no cut."""

from search_spaces.domains import Space
from search_spaces.methods.base import UNEVEN
from search_spaces.methods.baselines import LowrankSettings
from trainables.methods.any_size import KeepMethod
from trainables.methods.base import Pruned
from trainables.outcome import NoResult, NotApplicable
from trainables.recovery.steps import Damage
from trainables.surgery.whole_layers import notes_by_reason
from trainables.task import Task


class Lowrank(KeepMethod[LowrankSettings]):
    """Leaves the whole budget to the factors that `factorize` gives the other methods."""

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        if task.conditions.uniform:
            raise NotApplicable(f"no config can state factors. {UNEVEN}")
        if not (saved := task.sizer.most_saved_by_factors):
            raise NotApplicable("no layer would be smaller as two factors.")
        return task.sizer.dense - sum(saved.values())

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        try:
            return super().narrow(space, task, budget)
        except NoResult as reason:
            in_the_way = notes_by_reason("Not factorised", task.structure.factorable.obstacles)
            raise type(reason)(" ".join([str(reason), *in_the_way])) from None

    @property
    def factorizes(self) -> bool:
        return True

    def prune(self) -> Pruned:
        dense = self.dense()
        return self.repaired(Pruned(dense.model, dense.spent, solved={"keep": self.keep}), Damage())
