"""Diagnostics: how sharp the minimum is, by K-FAC's estimate after each epoch and truly at the end."""

import torch
from torch import Tensor, nn

from trainables.layers.copying import scoring_copy
from trainables.methods.base import Diagnostics
from trainables.methods.hgnp.curvature import CurvaturePenalty
from trainables.methods.hgnp.elementary import missing_derivative, thrice_differentiable
from trainables.outcome import NotApplicable
from trainables.runtime.batches import Batch
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.losses import Loss
from trainables.training.resuming import Tensors

_LANCZOS_STEPS = 15
_MOST_SAMPLES = 1024
_MACS_A_PASS = 1 << 30


class Sharpness:
    """Gathers one trial's curvature and size, epoch by epoch."""

    def __init__(self, task: Task, seed: int) -> None:
        self._task, self._seed = task, seed
        self._radii: list[float] = []
        self._sizes: list[float] = []

    def note(self, model: nn.Module) -> None:
        if missing_derivative(self._task):
            return
        batch = self._batch(self._task.conditions.method_recipe.batch_size)
        try:
            curvature = CurvaturePenalty(1, 0).curvature_of(scoring_copy(model), self._task.objective, batch)
        except NotApplicable:
            return
        self._radii.append(curvature.item())
        self._sizes.append(self._task.sizer.share(self._task.sizer.size(model)))

    def state(self) -> Tensors:
        return {"sharpness": torch.tensor([self._radii, self._sizes], dtype=torch.float64)}

    def restore(self, state: Tensors) -> None:
        self._radii, self._sizes = state["sharpness"].tolist()

    def diagnostics(self, model: nn.Module) -> Diagnostics:
        if missing_derivative(self._task):
            return {}
        samples = min(max(_MACS_A_PASS // self._task.dense_macs, 2), _MOST_SAMPLES)
        return {
            "hessian_top_eigenvalue": top_eigenvalue(
                scoring_copy(model), Loss(self._task.objective), self._batch(samples)
            ),
            "curvature": {"spectral_radius": self._radii, "size": self._sizes},
        }

    def _batch(self, size: int) -> Batch:
        """A training batch that is the same on every call."""
        return next(self._task.data.train.batches(size, seeded_generator(self._seed, "sharpness")))


def top_eigenvalue(model: nn.Module, loss: Loss, batch: Batch, steps: int = _LANCZOS_STEPS) -> float:
    """The top eigenvalue of the loss's whole Hessian, by Lanczos's recurrence, which holds three vectors."""
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def gradient_of(value: Tensor, create_graph: bool = False) -> Tensor:
        parts = torch.autograd.grad(
            value, parameters, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )
        return torch.cat([part.flatten() for part in parts])

    with thrice_differentiable():
        value = loss(model, *batch)
    gradient = gradient_of(value, create_graph=True)
    vector = nn.functional.normalize(torch.randn_like(gradient), dim=0)
    previous, beta = torch.zeros_like(vector), 0.0
    tridiagonal = torch.zeros(steps + 1, steps, dtype=torch.float64)
    for step in range(steps):
        product = gradient_of(gradient @ vector)
        tridiagonal[step, step] = alpha = float(product @ vector)
        product -= alpha * vector + beta * previous
        tridiagonal[step + 1, step] = beta = float(product.norm())
        if beta == 0:
            break
        previous, vector = vector, product / beta
    return float(torch.linalg.eigvalsh(tridiagonal[:steps])[-1])
