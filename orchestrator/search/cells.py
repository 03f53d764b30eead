"""A cell: one method at one budget."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from orchestrator.ledger.rows import CellKey, TrialSpec
from search_spaces.domains import Range, Space, Value, Values, fixed, is_searched
from search_spaces.methods.base import RECOVERY, WITH_FACTORS, Settings
from search_spaces.methods.sweeping import varied_together
from search_spaces.records.facts import SweptSetting
from trainables.outcome import Outcome

Identity = frozenset[tuple[str, Value]]


@dataclass(frozen=True)
class Cell:
    """One method at one budget: the settings that its search may try, and those that it starts with."""

    label: str
    method: str
    settings: type[Settings]
    kind: str
    budget: float | None
    space: Space  # The domains, clipped to what can fit the budget.
    first: Values  # The paper's settings, or the nearest that the space allows.
    ruled_out: Outcome | None = None  # Why no settings at all can work, if that is so.

    @property
    def key(self) -> CellKey:
        return self.label, self.budget

    @property
    def searched(self) -> Space:
        return {name: domain for name, domain in self.space.items() if is_searched(domain)}

    @property
    def openings(self) -> list[Values]:
        """The first settings, then with a refit and optimal widths, and then with factors as well."""

        def offered(additions: Values) -> Values:
            return {
                name: each
                for name, each in additions.items()
                if each in self.space.get(name, fixed(None)).grid()
            }

        by_identity: dict[Identity, Values] = {}
        for additions in ({}, RECOVERY, WITH_FACTORS):
            by_identity.setdefault(self.identity(values := self.first | offered(additions)), values)
        return [*by_identity.values()]

    def spec(self, seed: int) -> TrialSpec:
        return TrialSpec(self.label, self.method, self.kind, self.budget, seed, "search", self.first)

    def completed(self, values: Values) -> Values:
        """A stored row's values, and the study's own for any setting that its method has gained since."""
        return self.first | values

    def identity(self, values: Values) -> Identity:
        """A key that is equal for two sets of values that describe the same trial."""
        return frozenset(self.settings.in_effect(self.completed(values)).items())

    def grid(self) -> Iterator[Values]:
        """Yield the opening settings, and then every combination that differs in effect."""
        seen = set()
        combinations = itertools.product(*(domain.grid() for domain in self.space.values()))
        points = (dict(zip(self.space, combination, strict=True)) for combination in combinations)
        for values in itertools.chain(self.openings, points):
            if (identity := self.identity(values)) not in seen:
                seen.add(identity)
                yield values

    def most_trials(self, cap: int, sampler: str) -> int:
        """How many different trials the cell can run, up to `cap`."""
        if self.ruled_out:
            return 1
        in_effect = {
            name for values in itertools.islice(self.grid(), cap) for name, _ in self.identity(values)
        }
        endless = any(
            isinstance(d, Range) and not d.whole for n, d in self.searched.items() if n in in_effect
        )
        return cap if endless and sampler != "grid" else sum(1 for _ in itertools.islice(self.grid(), cap))


@dataclass(frozen=True)
class SweptCell(Cell):
    """A cell of a sweep. It runs every point of its grid, whatever `trials` says."""

    swept: dict[str, SweptSetting] = field(default_factory=dict)

    @property
    def openings(self) -> list[Values]:
        return [self.first]

    def identity(self, values: Values) -> Identity:
        return frozenset(self.completed(values).items())

    def grid(self) -> Iterator[Values]:
        """Yield every point, first without the refit and then with it."""
        points = [
            self.first | dict(zip(names, values, strict=True))
            for names in varied_together([*self.swept])
            for values in itertools.product(*(self.swept[name].values for name in names))
        ]
        for refit in self.space["refit"].grid():
            yield from {self.identity(each): each | {"refit": refit} for each in points}.values()

    def most_trials(self, cap: int, sampler: str) -> int:
        return 1 if self.ruled_out else sum(1 for _ in self.grid())
