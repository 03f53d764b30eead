"""What a study will do, worked out from its data and architecture before anything runs."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from orchestrator.search.cells import Cell, SweptCell
from search_spaces.domains import FINETUNE_RATE, MAX_CHOICES, Choice, Space, fixed
from search_spaces.errors import InputError
from search_spaces.folders import cache_folder
from search_spaces.methods.base import EpochMaskSettings, SearchContext
from search_spaces.methods.sweeping import spread
from search_spaces.records.facts import SweptSetting
from search_spaces.sections.entries import read_space
from search_spaces.sections.latency import LatencyTable
from search_spaces.sections.metrics import METRICS
from search_spaces.sections.sweep import Sweep
from search_spaces.study import Study
from trainables.latency.runtimes import require_installed
from trainables.layers.modes import with_autograd
from trainables.methods.registry import find_method, make_method
from trainables.outcome import NoResult, NotApplicable, Outcome
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage

_POINTS_TO_FORESEE = 200


@dataclass(frozen=True)
class Plan:
    """A study that has been checked against its data and model, and is ready to run."""

    study: Study
    task: Task
    cells: list[Cell]

    def stages(self) -> list[Stage]:
        """The dense runs, and the stages that the search may come to need."""
        stages: dict[Stage, None] = dict.fromkeys(DenseRun(seed) for seed in self.study.seeds)
        for cell in self.cells:
            for values in () if cell.ruled_out else islice(cell.grid(), _POINTS_TO_FORESEE):
                with suppress(NoResult):
                    method = make_method(cell.method, values, self.task, self.study.seeds[0], cell.budget)
                    stages |= dict.fromkeys(method.all_stages())
        return list(stages)

    @property
    def swept(self) -> dict[str, dict[str, SweptSetting]]:
        """In a sweep, the settings that vary, by label. They may change once the layers have been timed."""
        return {cell.label: cell.swept for cell in self.cells if isinstance(cell, SweptCell) and cell.swept}

    @with_autograd()
    def with_latency_table(self, table: LatencyTable) -> "Plan":
        """The plan with measured times for its layers. Before that, their MACs stand in."""
        task = self.task.with_latency_table(table)
        return Plan(self.study, task, _cells(self.study, task))


@with_autograd()
def make_plan(study: Study, say: Callable[[str], None] = lambda _: None) -> Plan:
    require_installed(study.latency)
    task = Task.of_study(study, cache_folder(), say)
    if study.task in METRICS:  # The metric that the data has decided is stored, so that it holds for good.
        study = study.model_copy(update={"metric": task.objective.metric.name})
    cells = _cells(study, task)
    for note in task.notes:  # Only now is it known whether any method cuts.
        say(note)
    return Plan(study, task, cells)


def _cells(study: Study, task: Task) -> list[Cell]:
    cells = [_cell(label, each, study, task) for label in study.methods for each in study.budgets_of(label)]
    return [_swept(cell, study.sweep, study.context) for cell in cells] if study.is_sweep else cells


def _cell(label: str, budget: float | None, study: Study, task: Task) -> Cell:
    entry, context, ruled_out = study.methods[label], study.context, None
    method, settings = find_method(entry.method, task)
    try:
        space = entry.space or read_space(method.__name__, settings, entry.unread, context)
        if study.sweep.of:
            space = space | method.held_in_a_sweep(space, task, study.sweep.of.smallest_budget)
        space = method.narrow(method.without_idle_factors(space, task, budget), task, budget)
    except NoResult as reason:
        ruled_out = reason.outcome()
    except InputError as error:
        raise InputError(f"methods.{label}.{error}") from None
    paper = settings.first(context) | {FINETUNE_RATE: study.train.lr}
    if study.finetune.rates and task.conditions.dense_finetuning.epochs:
        space = space | {FINETUNE_RATE: study.finetune.rates}
    first = {name: domain.nearest(paper[name]) for name, domain in space.items()}
    kind = getattr(method, "kind", None) or first.get("kind", settings.produces)
    return Cell(label, entry.method, settings, str(kind), budget, space, first, ruled_out)


def _swept(cell: Cell, sweep: Sweep, context: SearchContext) -> SweptCell:
    """The cell with a grid in place of each of its own settings' ranges, and all else held still."""
    names = [] if cell.ruled_out else [name for name in cell.settings.own_settings if name in cell.searched]
    if not names:
        return SweptCell(**vars(replace(cell, ruled_out=cell.ruled_out or _nothing_varies(cell))))
    paper = cell.settings.papers_choice(cell.first, context)
    grids = {name: spread(cell.space[name], paper[name], sweep.values_for(len(names))) for name in names}
    swept = {
        name: SweptSetting(
            values=grid.values, log=grid.log, paper=paper[name], centre=grid.nearest(paper[name])
        )
        for name, grid in grids.items()
    }
    first = cell.first | {name: setting.centre for name, setting in swept.items()}
    space: Space = {name: grids.get(name) or fixed(value) for name, value in first.items()}
    if sweep.refit:
        space["refit"] = Choice((False, True))
    if (points := math.prod(len(grid.values) for grid in grids.values())) > MAX_CHOICES and len(grids) == 2:
        raise InputError(
            f"methods.{cell.label}: its lists make a grid of {points:,} points, and the limit is "
            f"{MAX_CHOICES:,}. Shorten them."
        )
    return SweptCell(**vars(replace(cell, space=space, first=first)), swept=swept)


def _nothing_varies(cell: Cell) -> Outcome:
    names = " and ".join(cell.settings.own_settings)
    if not names:
        reason = "it has no setting of its own to vary."
    elif issubclass(cell.settings, EpochMaskSettings):
        reason = "epoch has one value at most. To vary it, start a new sweep with train.epochs of 3 or more."
    else:
        reason = f"there is only one value for {names}. Write a list or a range in the study."
    return NotApplicable(reason).outcome()
