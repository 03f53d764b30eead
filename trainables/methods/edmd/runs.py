"""EDMD on a run of whole blocks. The dictionary Φ is the hidden units of the MLP ahead of the run.

That MLP's last layer is then the matrix A of eq. 7, so no layer is added, and a config can state the result.
"""

from functools import cached_property

from search_spaces.errors import InputError
from search_spaces.methods.published import EdmdSettings
from trainables.methods.base import Method, Pruned, require_fit
from trainables.outcome import NotApplicable
from trainables.recovery.allocation.arrangement import block_errors
from trainables.recovery.steps import Damage, repair
from trainables.surgery.blocks.depth import drop_blocks

_OF_OTHER_DICTIONARIES = ("dictionary_size", "epsilon", "rank")


class EdmdOnRuns(Method[EdmdSettings]):
    """Replaces the shortest run that meets the budget, at the place where the blocks change the least."""

    def check(self) -> None:
        if written := [name for name in _OF_OTHER_DICTIONARIES if getattr(self.settings, name) is not None]:
            raise NotApplicable(f"hidden_units has no {written[0]}. Drop it, or choose another dictionary.")
        if not self.task.structure.stack.last_layer:
            raise NotApplicable("its blocks do not end by adding a linear layer's outputs to the stream.")
        sizer = self.task.sizer.without_blocks(model := self.task.initial_view(self.seed), self._runs[0])
        require_fit(sizer.size(model), self.task, self.keep, f"the model without {self._name(self._runs[0])}")

    @property
    def calibrates(self) -> bool:
        return True

    @cached_property
    def _runs(self) -> list[range]:
        """The run that the user wrote. Otherwise all of the shortest length that fits, or of the longest."""
        task, free = self.task, self.task.structure.droppable
        runs = [
            range(first, last + 1)
            for first in free
            for last in free
            if first <= last and {*range(first, last)} <= {*free}
        ]
        if self.settings.span:
            if not (named := [run for run in runs if self._name(run) == self.settings.span]):
                raise InputError(f"span: name a run of blocks within {self._name(max(runs, key=len))}.")
            return named
        if self.budget is None:
            raise NotApplicable("hidden_units needs a budget or a span, to tell how many blocks go.")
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
        pruned = Pruned(dense.model, dense.spent, solved={"span": self._name(run)}, blocks=tuple(run))
        return self.repaired(pruned, damage)

    def _name(self, run: range) -> str:
        return ":".join(map(self.task.structure.stack.name, (run[0], run[-1])))
