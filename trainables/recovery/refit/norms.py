"""BatchNorm's statistics after a refit."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.finding import batch_norms
from trainables.layers.tracing import watching
from trainables.recovery.calibration.samples import CalibrationSamples
from trainables.runtime.batches import forward, sample_count

_ENOUGH_SAMPLES = 96
_ENOUGH_VALUES = 4096  # Of each unit.


@torch.no_grad()
def restate_batch_norms(model: nn.Module, samples: CalibrationSamples) -> None:
    """Give each the statistics of its new inputs, and the scale and shift with which it computes the same.

    Training normalises by each batch, and would otherwise begin by undoing the fit.
    """
    norms = {
        name: norm
        for name, norm in batch_norms(model).items()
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
