"""What a pruning method is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor, nn

from search_spaces.domains import Space, Values, fixed, is_searched
from search_spaces.methods.base import SearchContext, Settings
from trainables.layers.factors import Split
from trainables.layers.kinds.base import AddedLayer
from trainables.outcome import Infeasible, NotApplicable, Spent
from trainables.recovery.allocation.arrangement import Arranger, block_errors
from trainables.recovery.allocation.ranks import allocate_ranks, units_beside_factors
from trainables.recovery.allocation.unit_curves import unit_errors
from trainables.recovery.allocation.widths import allocate
from trainables.recovery.by_block.judge import WindowJudge
from trainables.recovery.by_block.refit import BlockRefit
from trainables.recovery.calibration.stage import (
    Calibration,
    CalibrationRun,
    calibrated_for_now,
    calibration_forecast,
)
from trainables.recovery.distillation import teacher_stages
from trainables.recovery.judging import Judge, JudgedNorms, JudgedRefit
from trainables.recovery.low_rank.placing import factorise
from trainables.recovery.low_rank.rank_errors import RankCurves, RankErrors, rank_errors
from trainables.recovery.norms import EstimateNorms, RestateNorms
from trainables.recovery.refit.network import Refit
from trainables.recovery.steps import Damage, Mended, Step, repair
from trainables.surgery.blocks.depth import drop_blocks
from trainables.surgery.groups import Group
from trainables.surgery.masks import Masks
from trainables.surgery.ordering import within_groups
from trainables.surgery.whole_layers import notes_by_reason
from trainables.task import Task
from trainables.training.dense import DenseRun, DenseState
from trainables.training.forecast import Forecast
from trainables.training.losses import Term
from trainables.training.resuming import Tensors
from trainables.training.stages import Stage, TrainingRun, with_needs
from trainables.training.trainer import Segment

SettingsT = TypeVar("SettingsT", bound=Settings)

Diagnostics = dict[str, Any]  # Numbers, and for each picture its data. All of it fits JSON.

_SAMPLES_A_TRIAL = 200  # Building, sizing and storing a model take about as long as running so many.
_NO_FACTORS = "the method met the budget best without factors."


@dataclass
class Pruned:
    """A method's answer. The trial trains `model` through `segments`, then fine-tunes and measures it."""

    model: nn.Module
    spent: Spent
    masks: Masks = field(default_factory=dict)
    segments: list[Segment] = field(default_factory=list)
    finetune_terms: Sequence[Term] = ()
    solved: Values = field(default_factory=dict)  # The values found for settings that were null.
    figures: dict[str, float] = field(default_factory=dict)  # Columns that only this method fills.
    notes: list[str] = field(default_factory=list)
    splits: dict[str, Split] = field(default_factory=dict)  # The layers that have been factorised.
    blocks: tuple[int, ...] = ()  # The blocks that have been dropped, by their numbers in the dense model.
    mended: frozenset[str] = frozenset()  # The layers that need no further repair.
    repairs: dict[str, bool] = field(
        default_factory=dict
    )  # For each repair that was judged, whether it stays.

    def take_in(self, done: Mended) -> None:
        self.mended, self.repairs = done.layers, self.repairs | done.kept
        self.notes += [note for note in done.notes if note not in self.notes]

    @property
    def epochs_before_finetuning(self) -> int:
        return self.spent.epochs + sum(each.recipe.epochs - each.epochs_done for each in self.segments)


@dataclass
class Method(ABC, Generic[SettingsT]):
    """One method with one choice of settings. Only `prune` is required."""

    settings: SettingsT
    task: Task
    seed: int
    budget: float | None = None
    finetune_rate: float | None = None  # The rate of fine-tuning, where the study searches it.

    # The calibration of a model that only this trial has, while that lasts.
    _own_calibration: Calibration | None = field(default=None, init=False)
    # By group's producers, the units' errors behind the latest optimal order.
    _unit_errors: dict[tuple[str, ...], Tensor] = field(default_factory=dict, init=False)
    _blocks_to_drop: tuple[int, ...] = field(default=(), init=False)  # They go with the next repair.

    added_layers: ClassVar[tuple[type[AddedLayer], ...]] = ()  # The kinds of layer that it puts into a model.

    @classmethod
    def of(cls, settings: SettingsT, *arguments: Any) -> "Method[SettingsT]":
        """The method for these settings, some of which may call for a class of their own."""
        return cls(settings, *arguments)

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        """Clip the ranges to what can fit. Raise NoResult if no settings at all can."""
        return space

    @classmethod
    def without_idle_factors(cls, space: Space, task: Task, budget: float | None) -> Space:
        """The space with `factorize` off, if it is searched and can save nothing."""
        if is_searched(space.get("factorize", fixed(False))):
            is_mask = fixed("mask") in (space.get("kind"), fixed(getattr(cls, "kind", None)))
            has_no_size = task.conditions.size == "units" or (budget is None and "keep" not in space)
            if is_mask or has_no_size or not task.sizer.most_saved_by_factors:
                return space | {"factorize": fixed(False)}
        return space

    @classmethod
    def held_in_a_sweep(cls, space: Space, task: Task, share: float | None) -> Space:
        """Values for settings that a trial would solve, and that must be the same all over a sweep's grid.

        `share` is a size that the grid should reach, if the study has one.
        """
        return {}

    def check(self) -> None:
        """Raise NoResult if the architecture or the task rules these settings out."""

    @property
    def source_run(self) -> TrainingRun:
        """The training that gives the model to prune."""
        return DenseRun(self.seed)

    def stages(self) -> list[Stage]:
        """The shared work that `prune` reads."""
        return [self.source_run]

    @abstractmethod
    def prune(self) -> Pruned: ...

    def diagnostic_stages(self) -> list[Stage]:
        """The shared work that `diagnose` reads."""
        return []

    def observe(self, model: nn.Module) -> None:
        """Look at the model after each epoch of the trial, for the diagnostics. It must change nothing."""

    def diagnose(self, model: nn.Module) -> Diagnostics:
        """The method's own diagnostics. They are asked for last, with the fine-tuned model."""
        return {}

    def state(self) -> Tensors:
        """What the method has gathered since `prune`, for a checkpoint."""
        return {}

    def restore(self, model: nn.Module, state: Tensors) -> None:
        """Take up a `state` on another worker, after `prune`, and give `model` the shape that it had then."""

    def all_stages(self) -> list[Stage]:
        calibration = self.calibration_run if self.calibrates else None
        diagnostic = self.diagnostic_stages() if self.task.conditions.diagnostics else []
        return [
            *self.stages(),
            *filter(None, [calibration, self._rank_curves]),
            *teacher_stages(self.task, self.seed),
            *diagnostic,
        ]

    def forecast(self) -> Forecast:
        """What the trial will take once its stages exist, for `--dry-run`."""
        conditions, data = self.task.conditions, self.task.data
        context = SearchContext(conditions.train.epochs, conditions.method_epochs, has_budgets=True)
        before = self.settings.most_epochs(self.settings.as_space(), context)
        epochs = before - self.inherited_epochs + conditions.finetuning_after(before).epochs
        judged = 3 * (self.refits + bool(self.task.norm_after)) * len(self.judge.samples)
        examples = _SAMPLES_A_TRIAL * data.train.example_share
        measuring = Forecast(epochs, samples=2 * len(data.val) + len(data.test) + judged + examples)
        calibrations = self.refits + (self.allocates or self.factorizes) + 2 * self._factorizes_last
        return sum([calibration_forecast(self.task)] * calibrations, measuring)

    @property
    def inherited_epochs(self) -> int:
        """The epochs that its stages will have trained the model for, by the time that it prunes."""
        return sum(stage.forecast(self.task).epochs for stage in with_needs(self.stages()))

    @property
    def refits(self) -> bool:
        return self.settings.refits_with(dict(self.settings))

    def has_scope(self, scope: str) -> bool:
        return getattr(self.settings, "scope", None) == scope and not self.settings.shared("pattern")

    @property
    def allocates(self) -> bool:
        return self.has_scope("optimal")

    @property
    def factorizes(self) -> bool:
        return self.settings.in_effect(dict(self.settings)).get("factorize") is True

    @property
    def drops_blocks(self) -> bool:
        return bool(self.settings.shared("depth"))

    @property
    def calibrates(self) -> bool:
        return self.refits or self.allocates or self.factorizes or self.drops_blocks

    @property
    def trains_after_its_cut(self) -> bool:
        """Whether the method has training of its own left once units have gone. Factors then come last."""
        return False

    @property
    def _factorizes_last(self) -> bool:
        return self.factorizes and self.trains_after_its_cut

    @property
    def keep(self) -> float:
        """The share of the dense model's size that the model is to have."""
        return self.budget or 1

    @property
    def calibration_run(self) -> CalibrationRun | None:
        """The calibration of the model to prune. None if only the trial can tell which model that is."""
        return CalibrationRun(self.seed, self.source_run)

    def shared_calibration(self) -> CalibrationRun:
        """The `calibration_run`, once the trial can tell which it is."""
        assert self.calibration_run is not None
        return self.calibration_run

    def open_calibration(self) -> Calibration:
        return self._own_calibration or self.shared_calibration().open(self.task)

    @contextmanager
    def calibrated_anew(self, model: nn.Module) -> Iterator[None]:
        """Work by a calibration of the model as it stands now, for the length of a `with` block."""
        with calibrated_for_now(model, self.task, self.seed) as self._own_calibration:
            yield
        self._own_calibration = None

    def unit_errors(
        self, model: nn.Module, groups: list[Group], orders: Sequence[Tensor]
    ) -> dict[int, Tensor]:
        return unit_errors(model, groups, orders, self.open_calibration(), self.task)

    def optimal_order(self, model: nn.Module, groups: list[Group], orders: Sequence[Tensor]) -> Tensor:
        """The order over all groups for `scope: optimal`, from the method's own order within each."""
        errors = self.unit_errors(model, groups, orders)
        self._unit_errors = {groups[number].producers: each for number, each in errors.items()}
        return allocate(model, groups, orders, errors, self.task.sizer.cost)

    def _errors_along(self, model: nn.Module, groups: list[Group], order: Tensor) -> dict[int, Tensor]:
        if not self.allocates:
            return self.unit_errors(model, groups, within_groups(order, groups))
        known = ((number, self._unit_errors.get(group.producers)) for number, group in enumerate(groups))
        return {number: each for number, each in known if each is not None}

    def arranged(
        self, model: nn.Module, groups: list[Group], order: Tensor, with_depth: bool = True
    ) -> Tensor:
        """The order for a budget that whole blocks, or a row of heads in each block, may have a share in."""
        drops = self.drops_blocks and with_depth
        if not drops and not self.task.conditions.uniform:
            return order
        if self.settings.shared("depth") == "only":
            order = order[:0]
        errors = self._errors_along(model, groups, order) if len(order) and (drops or self.allocates) else {}
        arranger = Arranger(
            model, groups, self.task.sizer, self.keep, errors, self.allocates and bool(errors)
        )
        of_blocks = block_errors(model, self.open_calibration(), self.task) if drops else {}
        self._blocks_to_drop = (found := arranger.with_blocks(order, of_blocks)).blocks
        return found.order

    @property
    def _rank_curves(self) -> RankCurves | None:
        run = self.calibration_run
        return RankCurves(self.seed, run) if run and self.factorizes else None

    def _rank_errors(self, model: nn.Module) -> RankErrors:
        """The ranks' errors in the calibrated model. Under its own calibration, that is `model`."""
        if self._own_calibration:
            return rank_errors(model, self._own_calibration, self.task)
        return RankCurves(self.seed, self.shared_calibration()).open(self.task)

    def units_to_remove(self, model: nn.Module, groups: list[Group], order: Tensor) -> int:
        """How many units of `order` go: the fewest with which the model fits, or fewer beside factors."""
        sizer = self.task.sizer.without_blocks(model, self._blocks_to_drop)
        if not self.factorizes:
            return sizer.fewest_to_remove(model, groups, order, self.keep)
        errors, of_ranks = self._errors_along(model, groups, order), self._rank_errors(model)
        return units_beside_factors(model, groups, order, errors, of_ranks, sizer, self.keep)

    def factorize_last(self, pruned: Pruned) -> None:
        """Factorise the model that the method's own training has left, if it is still too large."""
        sizer = self.task.sizer
        if not self._factorizes_last:
            return
        if sizer.size(pruned.model) <= sizer.allowance(self.keep):
            pruned.notes.append(_NO_FACTORS)
            return
        with self.calibrated_anew(pruned.model):
            self._mend(pruned, self._factorised(pruned, Damage()))
        self.resized(pruned.model)

    def resized(self, model: nn.Module) -> None:
        """Take note that the model has other shapes now."""

    def _factorised(self, pruned: Pruned, damage: Damage) -> Damage:
        model, task = pruned.model.to(self.task.device), self.task
        pruned.splits = allocate_ranks(model, self._rank_errors(model), task.sizer, self.keep).splits
        pruned.notes += notes_by_reason("not factorised", task.structure.factorable.obstacles)
        pruned.notes += [] if pruned.splits else [_NO_FACTORS]
        return factorise(model, pruned.splits, damage, self.open_calibration(), self.refits)

    def repair_steps(self) -> list[Step]:
        """The steps that follow each cut or mask. The trial adds `last_step` before it fine-tunes."""
        if not self.refits:
            return []
        restating = [RestateNorms(self.open_calibration(), self.task)] * (not self.task.by_block)
        return [JudgedRefit([self.refit_step(), *restating], self.last_step)]

    def refit_step(self, only_the_hurt: bool = False) -> Step:
        if self.task.by_block:
            return BlockRefit(self.open_calibration(), self.task, only_the_hurt)
        return Refit(self.open_calibration(), self.task, self.judge, only_the_hurt)

    @property
    def last_step(self) -> JudgedNorms:
        return JudgedNorms(EstimateNorms(self.task, self.seed), self.judge)

    @cached_property
    def judge(self) -> Judge:
        """The judge of this trial's repairs. It has the dense model, unless it would have to wait."""
        task, run, kind = self.task, DenseRun(self.seed), WindowJudge if self.task.by_block else Judge
        if task.data.unlabelled or (task.starts_trained and not task.conditions.train.epochs):
            return kind(task, self.seed, partial(task.initial_view, self.seed))
        return kind(task, self.seed, partial(run.model, task) if run in with_needs(self.stages()) else None)

    def repaired(self, pruned: Pruned, damage: Damage) -> Pruned:
        """Drop the blocks and factorise the layers whose turn it is, and repair all of the damage at once."""
        if blocks := self._blocks_to_drop:
            damage = replace(
                damage, ahead_of_gaps=drop_blocks(pruned.model, self.task.structure.stack, blocks)
            )
            pruned.blocks, self._blocks_to_drop = blocks, ()
        factorizes = self.factorizes and not self.trains_after_its_cut
        return self._mend(pruned, self._factorised(pruned, damage) if factorizes else damage)

    def _mend(self, pruned: Pruned, damage: Damage) -> Pruned:
        if damage.changed:
            pruned.take_in(repair(pruned.model, damage, self.repair_steps()))
        else:
            pruned.mended = frozenset(name for name, _ in pruned.model.named_modules())
        return pruned

    def within_reach(self) -> Values:
        """Other values for settings with which the budget is met, where these settings cannot meet it."""
        return {}

    def dense(self) -> DenseState:
        return DenseRun(self.seed).final(self.task)


def require_fit(least: int, task: Task, share: float, what: str) -> None:
    sizer = task.sizer
    if least > sizer.allowance(share):
        reason = f"{what} keeps {sizer.share(least):.4g} of the {sizer.cost.name}, more than {share:.4g}."
        raise Infeasible(
            " ".join([reason, *sizer.embeddings_rule_out(share), *sizer.cost.why_out_of_reach(share)])
        )


def least_of_units(task: Task, space: Space) -> int:
    """The smallest size that a method which removes units can reach with some of these settings."""
    depths = {each for each in space.get("depth", fixed(False)).grid() if each is True or each == "only"}
    least = [task.sizer.shallowest(with_units=True in depths)] if depths else []
    if True in space.get("factorize", fixed(False)).grid():
        return min([task.sizer.narrowest_with_factors, *least])
    return least[0] if least else task.sizer.narrowest


def require_gradient(task: Task) -> None:
    """Rule out a method that ranks by the loss's gradient, where that is zero at the trained weights."""
    if task.objective.starts_at_the_minimum:
        raise NotApplicable(
            "it ranks by the loss's gradient, which is zero where the targets are the model's own outputs. "
            "Give the real targets."
        )


AnyMethod = Method[Any]
