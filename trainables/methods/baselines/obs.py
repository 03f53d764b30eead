"""Baseline: Optimal Brain Surgeon (Hassibi and Stork), layer by layer as in ZipLM, OSSCAR and SparseGPT."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from torch import Tensor, nn

from search_spaces.methods.baselines import ObsSettings
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.registry import weighted_kind
from trainables.methods.any_size import EitherKindMethod
from trainables.methods.base import Pruned
from trainables.methods.baselines.l1 import incoming_l1
from trainables.outcome import Epoch
from trainables.recovery.allocation.surgeon import surgeon_order
from trainables.recovery.allocation.unit_curves import is_calibrated, unit_errors
from trainables.recovery.allocation.weight_scores import surgeon_scores
from trainables.recovery.calibration.stage import Calibration, CalibrationRun
from trainables.runtime.progress import tracked
from trainables.surgery.groups import Group
from trainables.surgery.masks import flattened, from_unit_rows
from trainables.surgery.ordering import ascending
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.forecast import Forecast
from trainables.training.stages import Stage, StageWriter, fetch


class Obs(EitherKindMethod[ObsSettings]):
    """Takes what adds the least error once the other weights have made up for it."""

    def stages(self) -> list[Stage]:
        if self.pattern:
            return [self.shared_calibration()]
        return [SurgeonScores(self.seed) if self.settings.kind == "mask" else SurgeonOrders(self.seed)]

    def prune(self) -> Pruned:
        found, dense = fetch(self.stages()[0], self.task), self.dense()
        if self.pattern:
            scores_of = partial(_scores_of, dense.model, self.open_calibration())
            return self.mask(dense, self.pattern.masks(dense.model, scores_of, self.prices))
        if self.settings.kind == "mask":
            scores = found.on_device("scores")["scores"]
            return self.mask(dense, self.masks_for(dense.model, scores, evenly=not self.allocates))
        stored = found.get("orders")
        orders = [stored[str(number)] for number in range(len(self.task.groups))]
        return self.remove(dense, self.order_by_layers(dense.model, orders))

    def unit_errors(
        self, model: nn.Module, groups: list[Group], orders: Sequence[Tensor]
    ) -> dict[int, Tensor]:
        """The errors that its stage has found along these orders."""
        return {
            int(number): each for number, each in fetch(self.stages()[0], self.task).get("errors").items()
        }


def _scores_of(model: nn.Module, calibration: Calibration, weight: str) -> Tensor:
    """The surgeon's scores for one weight. That of a layer that is not calibrated has its magnitudes."""
    if (name := weight.rpartition(".")[0]) not in calibration:
        return model.get_parameter(weight).detach().abs()
    layer = model.get_submodule(name)
    return weighted_kind(layer).swap_layout(layer, surgeon_scores(model, name, calibration))


@dataclass(frozen=True)
class _AfterCalibration(Stage):
    @property
    def calibration_run(self) -> CalibrationRun:
        return CalibrationRun(self.seed, DenseRun(self.seed))

    def needs(self) -> list[Stage]:
        return [self.calibration_run]

    def forecast(self, task: Task) -> Forecast:
        return replace(self.calibration_run.forecast(task), stored_bytes=0)


@dataclass(frozen=True)
class SurgeonOrders(_AfterCalibration):
    """Each group's order, and its error at every width. A group that is not calibrated has `l1`'s order."""

    title: ClassVar[str] = "obs orders"

    def inputs(self, task: Task) -> Any:
        return [group.producers for group in task.groups]

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model, calibration = DenseRun(self.seed).view(task), self.calibration_run.open(task)
        orders = [
            surgeon_order(model, group, calibration)
            if is_calibrated(group, calibration)
            else ascending(incoming_l1(model, group))
            for group in tracked(task.groups, "ordering units")
        ]
        errors = unit_errors(model, task.groups, orders, calibration, task)
        writer.put("orders", {str(number): order for number, order in enumerate(orders)})
        writer.put("errors", {str(number): each for number, each in errors.items()})
        return []


@dataclass(frozen=True)
class SurgeonScores(_AfterCalibration):
    """The surgeon's score for each entry of θ. A layer that is not calibrated has its magnitudes."""

    title: ClassVar[str] = "obs scores"

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model, calibration = DenseRun(self.seed).view(task), self.calibration_run.open(task)
        known = {
            name: surgeon_scores(model, name, calibration)
            for name in weighted_layers(model)
            if name in calibration
        }
        scores = from_unit_rows(model, known)
        writer.put("scores", {"scores": scores.where(scores.isfinite(), flattened(model).abs()).float()})
        return []
