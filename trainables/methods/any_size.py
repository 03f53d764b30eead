"""The bases of the methods that can be asked for any size: they rank units or weights, and the lowest go."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor, nn
from torch.optim import Optimizer

from search_spaces.domains import Space, clip, fixed
from search_spaces.methods.base import EpochMaskSettings, KeepSettings
from trainables.methods.base import Method, Pruned, least_of_units, require_fit
from trainables.outcome import Infeasible, NotApplicable
from trainables.recovery.allocation.weight_scores import allocated_scores
from trainables.recovery.calibration.stage import (
    CalibrationRun,
)
from trainables.recovery.steps import Damage
from trainables.surgery.cutting import cut
from trainables.surgery.groups import Group
from trainables.surgery.masks import Masks, Prices, apply_masks, best_masks, by_parameter
from trainables.surgery.ordering import ascending, by_layer, by_score, first
from trainables.surgery.patterns import Pattern
from trainables.surgery.whole_layers import notes_by_reason
from trainables.task import Task
from trainables.training.dense import DenseRun, DenseState

KeepT = TypeVar("KeepT", bound=KeepSettings)
EpochT = TypeVar("EpochT", bound=EpochMaskSettings)


class KeepMethod(Method[KeepT]):
    """A method that can be asked for any size, down to one unit or weight a layer."""

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return least_of_units(task, space)

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        least = cls.least(task, space)
        require_fit(least, task, budget or 1, "the smallest possible model")
        return space | {"keep": clip(space["keep"], task.sizer.share(least), budget or 1)}

    @property
    def keep(self) -> float:
        return self.settings.keep or self.budget or 1

    @property
    def pattern(self) -> Pattern | None:
        written = self.settings.shared("pattern")
        return Pattern.read(str(written)) if written else None

    def check(self) -> None:
        if pattern := self.pattern:
            if not (saved := pattern.saved(self.task.initial_view(self.seed), self.prices)):
                raise NotApplicable(f"no layer has a multiple of {pattern.of} inputs, as the pattern needs.")
            what = f"the pattern {pattern.kept}:{pattern.of}"
            require_fit(self.task.sizer.dense - saved, self.task, self.budget or 1, what)
            return
        if self.keep > (self.budget or 1):
            raise Infeasible(f"keep {self.keep:.4g} is over the budget of {self.budget}.")
        least = self.least(self.task, self.settings.as_space())
        require_fit(least, self.task, self.keep, "the smallest possible model")

    def surplus(self, model: nn.Module, order: Tensor) -> Tensor:
        order = self.arranged(model, groups := self.task.groups, order)
        return first(order, self.units_to_remove(model, groups, order), groups)

    def order_by_scope(
        self, model: nn.Module, scores: Sequence[Tensor], groups: list[Group] | None = None
    ) -> Tensor:
        """The order in which units go, from a score for each unit of each group, by the setting `scope`."""
        if self.has_scope("global"):
            return by_score(scores)
        return self.order_by_layers(model, [ascending(each) for each in scores], groups)

    def order_by_layers(
        self, model: nn.Module, orders: Sequence[Tensor], groups: list[Group] | None = None
    ) -> Tensor:
        """Merge the groups' own orders. All groups lose the same share, unless the widths are allocated."""
        return (
            self.optimal_order(model, groups or self.task.groups, orders)
            if self.allocates
            else by_layer(orders)
        )

    def remove(self, start: DenseState, order: Tensor) -> Pruned:
        return self.cut_units(Pruned(start.model, start.spent), self.surplus(start.model, order))

    def cut_units(self, pruned: Pruned, units: Tensor, optimizer: Optimizer | None = None) -> Pruned:
        damage = Damage.of_cut(pruned.model, self.task.groups, units)
        cut(pruned.model, self.task.groups, units, optimizer)
        pruned.solved["keep"] = self.keep
        return self.repaired(pruned, damage)

    @property
    def prices(self) -> Prices:
        """What an entry of each parameter that the method masks adds to the model's size."""
        return self.task.sizer.prices

    def masks_for(self, model: nn.Module, scores: Tensor, evenly: bool = False) -> Masks:
        """Masks for the lowest scores, with which the model just fits. `evenly` ranks by layer."""
        if self.pattern:
            return self.pattern.masks(model, by_parameter(model, scores).__getitem__, self.prices)
        allowed = self.task.sizer.allowance(self.keep)
        if self.allocates:
            scores = allocated_scores(model, scores, self.prices, self.open_calibration(), allowed)
        return best_masks(model, scores, self.prices, allowed, evenly)

    def mask(self, start: DenseState, masks: Masks) -> Pruned:
        apply_masks(start.model, masks)
        pruned = Pruned(start.model, start.spent, masks, solved={"keep": self.keep})
        if pattern := self.pattern:
            pruned.solved["keep"] = self.task.sizer.share(self.task.sizer.size(start.model, masked=True))
            whole = [name for name, fits in pattern.fitting(start.model, self.prices).items() if not fits]
            pruned.notes += notes_by_reason(
                "not masked", dict.fromkeys(whole, f"its inputs are no multiple of {pattern.of}")
            )
        return self.repaired(pruned, Damage(masks=masks))


class EitherKindMethod(KeepMethod[KeepT]):
    """A method whose setting `kind` says whether it removes units or masks weights."""

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return task.sizer.prices.least if space["kind"] == fixed("mask") else least_of_units(task, space)


class EpochMaskMethod(KeepMethod[EpochT]):
    """A method that masks the dense run as it stood after some epoch. Only the scores differ."""

    @classmethod
    def least(cls, task: Task, space: Space) -> int:
        return task.sizer.prices.least

    @property
    def source_run(self) -> DenseRun:
        return DenseRun(self.seed)

    @property
    def epoch(self) -> int:
        return (
            self.source_run.recipe(self.task).epochs if self.settings.epoch is None else self.settings.epoch
        )

    @property
    def inherited_epochs(self) -> int:
        return self.epoch

    @property
    def calibration_run(self) -> CalibrationRun:
        return CalibrationRun.after(self.epoch, self.source_run, self.task)

    @property
    def by_layer(self) -> bool:
        return self.settings.scope == "layer"

    @abstractmethod
    def scores(self, model: nn.Module) -> Tensor:
        """A score for each entry of θ. The entries with the highest are kept."""

    def prune(self) -> Pruned:
        start = self.source_run.after(self.epoch, self.task)
        pruned = self.mask(start, self.masks_for(start.model, self.scores(start.model), self.by_layer))
        pruned.solved["epoch"] = self.epoch
        if self.settings.finish_training:
            pruned.segments.append(start.rest)
        return pruned
