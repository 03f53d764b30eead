"""Training under HGNP's penalty, with B = 0 so that every step pays for it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.tasks import cold_task
from trainables.layers import watching, weighted_layers
from trainables.methods.hgnp.curvature import FlatLoss
from trainables.methods.hgnp.elementary import thrice_differentiable
from trainables.task import Task
from trainables.training.trainer import Loss, Segment, Trainer, cross_entropy

MU = 0.001
# The share of Fashion-MNIST in an epoch, since the peer would take many minutes for all of it.
MODELS: dict[str, tuple[Any, float]] = {
    "an MLP": ({"name": "mlp", "hidden": [256, 256, 256]}, 0.1),
    "MnistNet": ("mnistnet", 0.04),
    "a BatchNorm CNN": ({"name": "cnn", "channels": [16, 32], "head": [64]}, 0.02),
}


def epochs(effort: Effort) -> Iterator[Finding]:
    for name, (model, share) in MODELS.items():
        with cold_task(
            model, {"name": "fashion-mnist", "train_fraction": share, "val_fraction": 0.1 * share}
        ) as task:
            _require_same_curvature(task)
            _epoch(task, cross_entropy)  # The first one builds the kernels.
            seconds, _ = in_turns(
                effort,
                ours=lambda task=task: _epoch(task, FlatLoss(MU, 0)),
                plain=partial(_epoch, task, cross_entropy),
                literal=partial(_epoch, task, _literal_loss),
            )
        work = f"An HGNP epoch on {name}"
        yield Finding(work, "A plain epoch", seconds["ours"], seconds["plain"], most=4)
        yield Finding(
            work, "eigh, and a full Hessian-vector product", seconds["ours"], seconds["literal"], least=3
        )


def _epoch(task: Task, loss: Loss) -> None:
    Trainer(task.initial_model(0), Segment("train", task.study.train, loss), task.data, 0).epoch()


def _require_same_curvature(task: Task) -> None:
    model, batch, ours = task.initial_model(0), next(task.data.train.batches(128)), FlatLoss(MU, 0)
    for _ in range(30):  # The power steps settle over several batches.
        _, mine = ours.loss_and_curvature(model, *batch)
    _, theirs = _literal(model, *batch)
    require_same(torch.isclose(mine, theirs, rtol=0.02), f"vᵀHv is {mine.item()} and {theirs.item()}")


def _literal_loss(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
    loss, curvature = _literal(model, inputs, labels)
    return loss + MU * curvature.relu()


def _literal(model: nn.Module, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's algorithm 1: form both factors of every layer, and decompose them."""
    layers, seen = weighted_layers(model), {}

    def keep(name: str, received: Tensor, produced: Tensor) -> None:
        seen[name] = received.detach(), produced

    with watching(layers, keep), thrice_differentiable():
        loss = functional.cross_entropy(model(inputs), labels)
    parameters = list(model.parameters())
    gradients = torch.autograd.grad(loss, [*parameters, *(s for _, s in seen.values())], create_graph=True)
    blocks = []
    for (name, (a, _)), g in zip(seen.items(), gradients[len(parameters) :], strict=True):
        if isinstance(layer := layers[name], nn.Conv2d):
            a = functional.unfold(
                a, layer.kernel_size, padding=layer.padding[0], stride=layer.stride
            ).mT.flatten(0, 1)
        a = a if layer.bias is None else functional.pad(a, (0, 1), value=1)
        g = g.detach().movedim(1, -1).flatten(0, -2)
        psi, gamma = torch.linalg.eigh(a.T @ a / len(a)), torch.linalg.eigh(len(labels) * g.T @ g)
        blocks.append((psi[0][-1] * gamma[0][-1], layer, gamma[1][:, -1].outer(psi[1][:, -1])))
    _, layer, block = max(blocks, key=lambda each: each[0])
    parts = {
        layer.weight: block[:, : layer.weight[0].numel()].reshape_as(layer.weight),
        layer.bias: block[:, -1],
    }
    v = [parts.get(parameter, torch.zeros_like(parameter)) for parameter in parameters]
    product = torch.autograd.grad(gradients[: len(parameters)], parameters, v, create_graph=True)
    return loss, torch.stack([(hv * each).sum() for hv, each in zip(product, v, strict=True)]).sum()
