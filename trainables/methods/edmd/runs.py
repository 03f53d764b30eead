"""EDMD on a run of whole blocks. The dictionary Φ is the hidden units of the MLP ahead of the run.

That MLP's last layer is then the matrix A of eq. 7, so no layer is added, and a config can state the result.
"""

import math
from functools import cached_property
from itertools import combinations_with_replacement

from search_spaces.domains import Choice, Space, fixed, is_searched
from search_spaces.errors import InputError
from search_spaces.methods.published import EdmdSettings
from trainables.methods.base import Method, Pruned, require_fit
from trainables.outcome import NotApplicable
from trainables.recovery.allocation.arrangement import block_errors
from trainables.recovery.steps import Damage, repair
from trainables.surgery.blocks.depth import drop_blocks
from trainables.task import Task

_SHARES = (0.05, 0.1, 0.2, 0.3, 0.5)
_OF_OTHER_DICTIONARIES = ("dictionary_size", "epsilon", "rank")


class EdmdOnRuns(Method[EdmdSettings]):
    """Replaces the shortest run that meets the budget, at the place where the blocks change the least."""

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        """Without a budget, the search is over runs of several lengths, from the middle of the model."""
        space = space | {"rank": fixed(None)} if is_searched(space["rank"]) else space
        if budget is None and space["span"] == fixed(None):
            longest = max(_free_runs(task), key=len)
            lengths = sorted({math.ceil(share * len(longest)) for share in _SHARES})
            runs = (longest[(len(longest) - length) // 2 :][:length] for length in lengths)
            return space | {"span": Choice(tuple(_name(run, task) for run in runs))}
        return space

    def check(self) -> None:
        if written := [name for name in _OF_OTHER_DICTIONARIES if getattr(self.settings, name) is not None]:
            raise NotApplicable(f"hidden_units has no {written[0]}. Drop it, or choose another dictionary.")
        if not self.task.structure.stack.last_layer:
            raise NotApplicable("its blocks do not end by adding a linear layer's outputs to the stream.")
        sizer = self.task.sizer.without_blocks(model := self.task.initial_view(self.seed), self._runs[0])
        require_fit(
            sizer.size(model), self.task, self.keep, f"the model without {_name(self._runs[0], self.task)}"
        )

    @property
    def calibrates(self) -> bool:
        return True

    @cached_property
    def _runs(self) -> list[range]:
        """The run that the user wrote. Otherwise all of the shortest length that fits, or of the longest."""
        task, runs = self.task, _free_runs(self.task)
        if self.settings.span:
            if not (named := [run for run in runs if _name(run, self.task) == self.settings.span]):
                raise InputError(f"span: name a run of blocks within {_name(max(runs, key=len), task)}.")
            return named
        model = task.initial_view(self.seed)
        for length in sorted({*map(len, runs)}):
            alike = [run for run in runs if len(run) == length]
            if task.sizer.without_blocks(model, alike[0]).size(model) <= task.sizer.allowance(self.keep):
                break
        return alike

    def prune(self) -> Pruned:
        dense, stack = self.dense(), self.task.structure.stack  # step (i)
        errors = block_errors(dense.model, self.open_calibration(), self.task)
        run = min(self._runs, key=lambda each: sum(errors[number] for number in each))
        damage = Damage(ahead_of_gaps=drop_blocks(dense.model, stack, run))
        repair(dense.model, damage, [self.refit_step(only_the_hurt=True)])  # steps (ii) to (v)
        pruned = Pruned(dense.model, dense.spent, solved={"span": _name(run, self.task)}, blocks=tuple(run))
        return self.repaired(pruned, damage)


def _free_runs(task: Task) -> list[range]:
    """Every run of blocks that may go."""
    free = task.structure.droppable
    runs = (range(first, last + 1) for first, last in combinations_with_replacement(free, 2))
    return [run for run in runs if {*run} <= {*free}]


def _name(run: range, task: Task) -> str:
    return ":".join(map(task.structure.stack.name, (run[0], run[-1])))
