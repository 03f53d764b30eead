"""The two steps that mend BatchNorm, whose statistics describe the model before it was pruned."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.finding import batch_norms
from trainables.layers.kinds.registry import BatchNorm
from trainables.layers.modes import evaluating
from trainables.layers.tracing import watching
from trainables.recovery.calibration.samples import CalibrationSamples
from trainables.recovery.calibration.stage import Calibration
from trainables.recovery.steps import Damage, Mended
from trainables.runtime.batches import forward, sample_count
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task

_ENOUGH_SAMPLES = 96
_ENOUGH_VALUES = 4096  # That many values of each unit give its statistics.
_ESTIMATION_BATCH, _FEWEST_TO_ESTIMATE = 256, 2


@dataclass(frozen=True)
class RestateNorms:
    """The step after a refit. It leaves a BatchNorm whose layer the refit could not mend to a later step.

    Each other one gets the statistics of its new inputs, and the scale and shift with which it computes the
    same. Training normalises by each batch, and would otherwise begin by undoing the fit.
    """

    calibration: Calibration
    task: Task

    def mend(self, model: nn.Module, damage: Damage, mended: frozenset[str]) -> Mended:
        stale = {self.task.norm_after.get(damage.dense_name(layer)) for layer in damage.hurt - mended}
        norms = {name: norm for name, norm in batch_norms(model).items() if name not in stale}
        if damage.changed:
            with evaluating(model):
                _restate(model, norms, self.calibration.samples(model))
        return Mended(frozenset(norms))


@dataclass(frozen=True)
class EstimateNorms:
    """The last step of every repair: each BatchNorm that is not mended averages over training data anew."""

    task: Task
    seed: int
    samples: int = 4096

    @torch.no_grad()
    def mend(self, model: nn.Module, damage: Damage, mended: frozenset[str]) -> Mended:
        train = self.task.data.train
        norms = {name: norm for name, norm in batch_norms(model).items() if name not in mended}
        if not norms or len(train) < _FEWEST_TO_ESTIMATE:
            return Mended()
        sample = train.sample(self.samples, seeded_generator(self.seed, "recalibration"))
        momenta = {norm: norm.momentum for norm in norms.values()}
        with evaluating(model):
            for norm in momenta:
                norm.reset_running_stats()
                norm.momentum = None  # BatchNorm then takes a plain average over the batches.
                norm.train()
            for inputs, targets in sample.tracked_batches("estimating BatchNorm", _ESTIMATION_BATCH):
                self.task.objective.call(model, inputs, targets)
        for norm, momentum in momenta.items():
            norm.momentum = momentum
        return Mended(frozenset(norms))


@torch.no_grad()
def _restate(model: nn.Module, norms: Mapping[str, BatchNorm], samples: CalibrationSamples) -> None:
    norms = {
        name: norm
        for name, norm in norms.items()
        if norm.track_running_stats and norm.affine and norm.weight.requires_grad and norm.bias is not None
    }
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros(()))  # The count, Σx and Σx².

    def note(name: str, x: Tensor, _: Tensor) -> None:
        values = x.movedim(1, -1).flatten(0, -2)
        mean = values.mean(dim=0)
        variance, mean = (values - mean).square_().mean(dim=0).double(), mean.double()
        sums[name] = sums[name] + len(values) * torch.stack([torch.ones_like(mean), mean, variance + mean**2])

    seen = 0
    with watching(norms, note):
        for inputs in samples if norms else ():
            forward(model, inputs)
            seen += sample_count(inputs)
            if seen >= _ENOUGH_SAMPLES and all(each[0, 0] >= _ENOUGH_VALUES for each in sums.values()):
                break
    for name, (count, total, squares) in sums.items():
        norm: Any = norms[name]
        mean, scale = total / count, norm.weight * (norm.running_var + norm.eps).rsqrt()
        variance = (squares / count - mean**2).clamp_min(0)
        norm.bias.add_((scale * (mean - norm.running_mean)).to(norm.bias))
        norm.weight.copy_(scale * (variance + norm.eps).sqrt())
        norm.running_mean.copy_(mean)
        norm.running_var.copy_(variance)
