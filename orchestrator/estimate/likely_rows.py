"""The rows that a study is likely to run. Random settings stand in for the search's own choices."""

import math
import random
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from orchestrator.search.cells import Cell
from orchestrator.search.plan import Plan
from search_spaces.domains import Values
from search_spaces.study import CONTROL, DENSE, Study
from trainables.methods import make_method
from trainables.methods.base import AnyMethod
from trainables.outcome import NoResult

_MOST_DRAWN = 24  # For one cell. They stand for all its trials.
_DRAWS_FOR_EACH = 4  # An infeasible trial does not count against `trials`.


@dataclass(frozen=True)
class LikelyRow:
    """A trial, and how many rows of the study it stands for."""

    label: str
    phase: str
    method: AnyMethod
    masked: bool = False
    count: float = 1
    kept: float = 1  # Of these, how many keep their model.
    winners: float = 0  # And how many win their search.
    may_stop: bool = False


def likely_rows(plan: Plan) -> Iterator[LikelyRow]:
    """All but those of the dense models."""
    study, task = plan.study, plan.task
    for cell in plan.cells:
        yield from () if cell.ruled_out else _of_cell(cell, plan)
    for seed in study.seeds if study.has_control else ():
        yield LikelyRow(DENSE, "control", make_method(CONTROL, {}, task, seed, None))


def _of_cell(cell: Cell, plan: Plan) -> Iterator[LikelyRow]:
    study, trials = plan.study, cell.most_trials(plan.study.trials, plan.study.search.sampler)
    wanted = min(trials, _MOST_DRAWN)

    def feasible(candidates: Iterator[Values], seed: int) -> Iterator[tuple[Values, AnyMethod]]:
        for values in candidates:
            with suppress(NoResult):
                yield values, make_method(cell.method, values, plan.task, seed, cell.budget)

    def is_masked(values: Values) -> bool:
        return values.get("kind", cell.kind) == "mask"

    drawn = [
        *islice(feasible(islice(_settings(cell, study), _DRAWS_FOR_EACH * wanted), study.seeds[0]), wanted)
    ]
    if not drawn:
        return
    # About half of a front's trials lie on it.
    winners = 1 if study.budgets else math.ceil(trials / 2)
    confirmed = trials if study.search.confirm == "all" else winners
    kept = trials if study.keep_models == "all" else winners
    halves = bool(study.budgets) and study.search.scheduler == "asha" and study.search.confirm == "selected"
    for number, (values, method) in enumerate(drawn):
        counts = trials / len(drawn), kept / len(drawn), winners / len(drawn)
        yield LikelyRow(cell.label, "search", method, is_masked(values), *counts, halves and number > 0)
    # The second trial adds a refit where one is searched, and is the likeliest to win.
    chosen = [values for values, _ in [*drawn[1:], drawn[0]][:confirmed]]
    for seed in study.seeds[1:]:
        for values, method in feasible(iter(chosen), seed):
            count, keeping = confirmed / len(chosen), min(kept, confirmed) / len(chosen)
            yield LikelyRow(cell.label, "confirm", method, is_masked(values), count, keeping)


def _settings(cell: Cell, study: Study) -> Iterator[Values]:
    if study.search.sampler == "grid":
        yield from cell.grid()
        return
    yield from cell.openings
    draw = random.Random(0)
    while True:
        yield cell.first | {name: draw.choice(domain.grid()) for name, domain in cell.searched.items()}
