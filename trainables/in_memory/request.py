"""The method and the settings that a call of `prunetune.prune` means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from search_spaces.domains import Values, is_searched
from search_spaces.errors import InputError, unknown
from search_spaces.methods.base import RECOVERY, SearchContext, Settings
from search_spaces.methods.published import SIZE_SETTINGS
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.letter_case import keys_spelt_as, spelt_as
from search_spaces.reading.references import anchored, is_reference
from search_spaces.sections.base import words_of
from search_spaces.sections.conditions import PruneArguments
from search_spaces.sections.entries import read_space
from trainables.methods.base import AnyMethod
from trainables.methods.baselines.unpruned import Unpruned
from trainables.methods.registry import METHODS, checked_own
from trainables.methods.user_methods import OwnMethod
from trainables.outcome import FINETUNING, Infeasible
from trainables.recovery.judging import REFIT
from trainables.runtime.user_code import UserCode
from trainables.task import Task


@dataclass(frozen=True)
class Request:
    """A method with the settings that the user has written. Any other takes its default."""

    label: str
    kind: type[AnyMethod]
    schema: type[Settings]
    written: Values
    budget: float
    arguments: PruneArguments

    @classmethod
    def read(
        cls, method: Any, written: Mapping[str, Any], budget: float, arguments: PruneArguments
    ) -> "Request":
        label, kind, schema = _find_method(method)
        return cls(label, kind, schema, keys_spelt_as(dict(written), schema.model_fields), budget, arguments)

    @property
    def removes_nothing(self) -> bool:
        """True for `keep=1`, unless a setting decides the size, or the user's own code is to run."""
        return self.budget == 1 and SIZE_SETTINGS.isdisjoint(self.written) and self.label in METHODS

    @cached_property
    def recovery(self) -> Values:
        """What `prune` adds to the paper's settings: the refit, and the widths that are optimal for it."""
        fields, free = self.schema.model_fields, RECOVERY.keys() - self.schema.declared()
        updates = (
            getattr(self.kind, "update_weights", OwnMethod.update_weights) is not OwnMethod.update_weights
        )
        added: Values = {"refit": True} if "refit" in fields.keys() & free and not updates else {}
        if not self.schema.refits_with(dict(self.settings(added))):
            return {}
        can_allocate = "scope" in fields.keys() & free and "optimal" in words_of(fields["scope"].annotation)
        added |= {"scope": "optimal"} if can_allocate else {}
        return {name: value for name, value in added.items() if name not in self.written}

    @property
    def repairs(self) -> list[str]:
        """The repairs that are asked for, or that come by default."""
        refits = self.schema.refits_with(dict(self.settings(self.recovery))) and not self.removes_nothing
        return [REFIT] * refits + [FINETUNING] * bool(self.arguments.conditions.finetune.epochs)

    def without_repairs(self) -> "Request":
        conditions = self.arguments.conditions
        conditions = conditions.model_copy(update={"finetune": conditions.finetune.lasting(0)})
        return replace(
            self,
            written=self.written | ({"refit": False} if REFIT in self.repairs else {}),
            arguments=self.arguments.model_copy(update={"conditions": conditions}),
        )

    def settings(self, defaults: Values) -> Settings:
        """The settings for one trial. What a study would search takes the paper's value."""
        conditions = self.arguments.conditions
        context = SearchContext(
            0, conditions.method_epochs, has_budgets=True, has_weights=True, uniform=conditions.uniform
        )
        space = read_space(self.label, self.schema, defaults | self.written, context)
        if searched := [name for name in self.written if is_searched(space[name])]:
            raise InputError(f"{searched[0]}: give one value. To search several, use prunetune.run.")
        paper = self.schema.first(context)
        return self.schema.model_validate(
            {name: paper[name] if is_searched(d) else d.grid()[0] for name, d in space.items()}
        )

    def method(self, task: Task, defaults: Values) -> AnyMethod:
        """The method, after the checks that a study's plan makes. A default may give way to the budget."""
        method = self.kind.of(self.settings(defaults), task, self.arguments.seed, self.budget)
        if self.removes_nothing:
            return Unpruned(Settings(), task, method.seed, self.budget)
        try:
            self.kind.narrow(method.settings.as_space(), task, self.budget)
            method.check()
        except Infeasible as reason:
            if not (others := method.within_reach()):
                raise
            if not others.keys().isdisjoint(self.written.keys() | defaults.keys()):
                remedy = ", ".join(f"{name}={value}" for name, value in others.items())
                raise Infeasible(f"{reason} It fits with {remedy}.") from None
            return self.method(task, defaults | others)
        return method


def _find_method(method: Any) -> tuple[str, type[AnyMethod], type[Settings]]:
    if is_reference(method):
        method = UserCode.find(anchored(method, Path.cwd()), "method").load()
    if not isinstance(method, str):
        kind, schema = checked_own(method, "method")
        return kind.__name__, kind, schema
    if (method := spelt_as(method, METHODS)) not in METHODS:
        raise InputError(f"method: {unknown('method', method, METHODS)}")
    return method, METHODS[method], SETTINGS[method]
