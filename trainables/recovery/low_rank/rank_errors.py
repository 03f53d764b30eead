"""What each layer's factors add to the model's error, in each form and at each rank.

The quadratic model gives the shape of that curve. As for units, its height is then really tried.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from trainables.layers.factors import forms_of, kernel_of, weights_a_rank
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.registry import unit_rows
from trainables.outcome import Epoch
from trainables.recovery.allocation.probe import Change, Probe, ratio_bounds
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import weights_of
from trainables.recovery.calibration.stage import Calibration, CalibrationRun
from trainables.recovery.low_rank.decomposition import CalibratedSvd, Svd
from trainables.runtime.progress import tracked
from trainables.task import Task
from trainables.training.forecast import Forecast
from trainables.training.stages import Stage, StageWriter, fetch

RankErrors = dict[str, dict[int, np.ndarray]]  # By layer and form: the error at each rank from 0 on.

_TRIED_SHARE = 0.4  # A layer is tried with factors of this share of its weights.


@dataclass(frozen=True)
class _Curves:
    by_form: dict[int, np.ndarray]
    expected: float  # The best form's error at the rank that was tried.
    found: float  # Its real error there.


@torch.no_grad()
def rank_errors(model: nn.Module, calibration: Calibration, task: Task) -> RankErrors:
    names = [name for name in weighted_layers(model) if name in task.structure.factorable.layers]
    probe = Probe(model, calibration, task, tries=len(names))
    curves = {name: _curves(name, model, calibration, probe) for name in tracked(names, "allocating ranks")}
    modelled = [each for name, each in curves.items() if name in calibration]
    bounds = ratio_bounds(sum(each.found for each in modelled), sum(each.expected for each in modelled))
    errors: RankErrors = {}
    for name, each in curves.items():
        ratio = np.clip(
            each.found / (each.expected + 1e-100), *(bounds if name in calibration else (0, None))
        )
        errors[name] = {form: ratio * curve for form, curve in each.by_form.items()}
    return errors


def _curves(name: str, model: nn.Module, calibration: Calibration, probe: Probe) -> _Curves:
    layer = model.get_submodule(name)
    known, weights = LayerError.of(name, calibration) if name in calibration else None, weights_of(layer)
    by_form, best = {}, None
    for form in forms_of(layer):
        svd = (
            CalibratedSvd(known, kernel_of(layer), form) if known else Svd(weights[0], kernel_of(layer), form)
        )
        rank = math.ceil(_TRIED_SHARE * unit_rows(layer).numel() / sum(weights_a_rank(layer, form)))
        error, curve = svd.error_at(rank), svd.errors.numpy()
        if known is None:  # Without a probe, the share of the weights that is lost must do.
            error, curve = error / (curve[0] or 1), curve / (curve[0] or 1)
        by_form[form] = curve * (error / curve[rank] if curve[rank] > 1e-6 * curve[0] else 1)
        if best is None or error < best[0]:
            best = error, svd, rank
    assert best is not None
    expected, svd, rank = best
    if not probe:
        return _Curves(by_form, expected, expected)
    product = svd.factors(rank).product[None]
    shift = (known.mean @ (weights - product)).flatten() if known else weights.new_zeros(1)
    return _Curves(by_form, expected, probe.error_with({name: Change(product, shift)}))


@dataclass(frozen=True)
class RankCurves(Stage):
    """The `rank_errors` of a calibrated model, which all methods and budgets share."""

    title: ClassVar[str] = "errors of ranks"

    calibration: CalibrationRun

    def needs(self) -> list[Stage]:
        return [self.calibration]

    def inputs(self, task: Task) -> Any:
        return [*task.structure.factorable.layers]

    def forecast(self, task: Task) -> Forecast:
        return replace(self.calibration.forecast(task), stored_bytes=0)

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        model = self.calibration.run.model(task, self.calibration.epoch)
        errors = rank_errors(model, self.calibration.open(task), task)
        curves = {f"{form} {name}": curve for name in errors for form, curve in errors[name].items()}
        writer.put("errors", {key: torch.from_numpy(curve) for key, curve in curves.items()})
        return []

    def open(self, task: Task) -> RankErrors:
        errors: RankErrors = {}
        for key, curve in fetch(self, task).get("errors").items():
            form, name = key.split(" ", maxsplit=1)
            errors.setdefault(name, {})[int(form)] = curve.numpy()
        return errors

    def __str__(self) -> str:
        return self.title + str(self.calibration).removeprefix(self.calibration.title)
