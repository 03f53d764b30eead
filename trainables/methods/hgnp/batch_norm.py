"""BatchNorm in elementary operations. PyTorch's own refuses the third derivative that the penalty needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from trainables.layers import BatchNorm, batch_norms, per_unit


@contextmanager
def differentiable_batch_norm(model: nn.Module) -> Iterator[None]:
    norms = batch_norms(model).values()
    for norm in norms:
        vars(norm)["forward"] = partial(_normalise, norm)
    try:
        yield
    finally:
        for norm in norms:
            del vars(norm)["forward"]


def _normalise(norm: BatchNorm, x: Tensor) -> Tensor:
    if norm.training or norm.running_mean is None or norm.running_var is None:
        with torch.no_grad():
            type(norm).forward(norm, x)  # Moves the running statistics exactly as an ordinary step does.
        axes = [0, *range(2, x.dim())]
        centred = x - x.mean(axes, keepdim=True)
        variance = (centred * centred).mean(axes)
    else:
        centred, variance = x - per_unit(norm.running_mean, x), norm.running_var
    scale = (variance + norm.eps).rsqrt()
    if not norm.affine:
        return centred * per_unit(scale, x)
    return centred * per_unit(scale * norm.weight, x) + per_unit(norm.bias, x)
