"""Diagnostics: the subdivision lines and the decision boundary on a plane of inputs (figure 2)."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from trainables.data.dataset import Split
from trainables.methods.base import Diagnostics
from trainables.methods.spline.partition import read_pre_activations
from trainables.objectives.classification import Classification
from trainables.task import Task

_LAYERS = 2
_UNITS_A_LAYER = 256
_MACS_A_PICTURE = 1 << 31
_SMALLEST_GRID, _LARGEST_GRID = 6, 80
_POINTS = 400
_LINE_STRIDE = 4

Lines = list[list[list[float]]]


@dataclass(frozen=True)
class Plane:
    """The inputs `origin + (u, v) @ axes`, for u and v from `low` to `high`."""

    origin: Tensor
    axes: Tensor
    low: float
    high: float
    points: Tensor  # Samples that lie in it, as (u, v).
    labels: Tensor


def has_picture(task: Task) -> bool:
    """Whether the task has classes for a boundary, and one input of numbers for a plane to run through."""
    return isinstance(task.objective, Classification) and not (
        task.data.train.tokens or task.data.has_several_inputs
    )


def partition_picture(models: dict[str, nn.Module], task: Task) -> Diagnostics:
    plane = _plane(task.data.val.on(torch.device("cpu")))
    side = min(max(math.isqrt(_MACS_A_PICTURE // task.dense_macs), _SMALLEST_GRID), _LARGEST_GRID)
    # The picture is published, and the points of a two-dimensional input are the samples themselves.
    shown = 0 if math.prod(task.data.input_shape) == 2 and not task.data.is_built_in else None
    return {
        "extent": [plane.low, plane.high],
        "points": plane.points[:shown].double().round(decimals=3).tolist(),
        "labels": plane.labels[:shown].tolist(),
        "panels": {title: lines_on(plane, side, model, task) for title, model in models.items()},
    }


def lines_on(plane: Plane, side: int, model: nn.Module, task: Task) -> Diagnostics:
    """Where each unit of the first layers changes sign, and where the predicted class changes."""
    ticks = torch.linspace(plane.low, plane.high, side)
    grid = torch.cartesian_prod(ticks, ticks).flip(1)
    readings, outputs = [], []
    for places in grid.split(task.data.val.fitting(len(grid))):
        inputs = (plane.origin + places @ plane.axes).view(-1, *task.data.input_shape)
        layers, logits = read_pre_activations(model, inputs.to(task.device), _one_value_a_unit)
        readings.append(layers[:_LAYERS])
        outputs.append(cast(Tensor, task.objective.class_scores(logits)).cpu())

    logits = torch.cat(outputs)
    best, second = logits.topk(2, dim=1).values.split(1, dim=1)
    leads = (logits - torch.where(logits == best, second, best))[:, logits.argmax(dim=1).unique()]
    return {
        "layers": [
            _zero_lines(torch.cat(parts), ticks, _LINE_STRIDE) for parts in zip(*readings, strict=True)
        ],
        "boundary": _zero_lines(leads, ticks, stride=1),
    }


def _plane(data: Split) -> Plane:
    """A two-dimensional input's own plane, or else the one through three samples of different classes."""
    if math.prod(data.inputs.shape[1:]) == 2:
        points, labels = data.take(np.arange(min(_POINTS, len(data))))
        return Plane(
            torch.zeros(2), torch.eye(2), float(points.min()), float(points.max()), points.flatten(1), labels
        )
    one_of_each = np.unique(np.asarray(data.targets), return_index=True)[1].tolist()
    samples, labels = data.take(np.array(list(dict.fromkeys([*one_of_each, 0, 1, 2]))[:3]) % len(data))
    first, others = samples.flatten(1).split([1, 2])
    return Plane(first[0], others - first, -0.25, 1.25, torch.tensor([[0.0, 0], [1, 0], [0, 1]]), labels)


def _one_value_a_unit(values: Tensor) -> Tensor:
    """One pre-activation for each unit. A channel has one at each position, and the middle one is taken."""
    while values.dim() > 2:
        values = values[..., values.shape[-1] // 2]
    return values[:, :_UNITS_A_LAYER].to("cpu", copy=True)


def _zero_lines(values: Tensor, ticks: Tensor, stride: int) -> Lines:
    import contourpy  # Only a study draws, and `prunetune.prune` must work without this library.

    lines: Lines = []
    for surface in values.T.reshape(-1, len(ticks), len(ticks)).numpy():
        for line in contourpy.contour_generator(ticks.numpy(), ticks.numpy(), surface).lines(0):
            points = np.asarray(line)
            lines.append(np.vstack([points[:-1:stride], points[-1:]]).round(3).tolist())
    return lines
