"""Training under HGNP's penalty, with B = 0 so that every step pays for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.tasks import cold_task
from trainables.layers.finding import weighted_layers
from trainables.layers.tracing import watching
from trainables.methods.hgnp.curvature import CurvaturePenalty
from trainables.methods.hgnp.elementary import thrice_differentiable
from trainables.task import Task
from trainables.training.losses import ForwardPass, Loss, Term
from trainables.training.trainer import Segment, Trainer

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
            _epoch(task)  # The first one builds the kernels.
            seconds, _ = in_turns(
                effort,
                ours=lambda task=task: _epoch(task, CurvaturePenalty(MU, 0)),
                plain=partial(_epoch, task),
                literal=partial(_epoch, task, LiteralPenalty()),
            )
        work = f"An HGNP epoch on {name}"
        yield Finding(work, "A plain epoch", seconds["ours"], seconds["plain"], most=4)
        yield Finding(
            work, "eigh, and a full Hessian-vector product", seconds["ours"], seconds["literal"], least=3
        )


def _epoch(task: Task, *terms: Term) -> None:
    Trainer(task.initial_model(0), Segment("train", task.conditions.train, terms), task, 0).epoch()


def _require_same_curvature(task: Task) -> None:
    model, batch, ours = task.initial_model(0), next(task.data.train.batches(128)), CurvaturePenalty(MU, 0)
    for _ in range(30):  # The power steps settle over several batches.
        mine = ours.curvature_of(model, task.objective, batch)
    literal = LiteralPenalty()
    theirs = literal.curvature(Loss(task.objective, [literal]).forward_pass(model, *batch))
    require_same(torch.isclose(mine, theirs, rtol=0.02), f"vᵀHv is {mine.item()} and {theirs.item()}")


class LiteralPenalty(Term):
    """The paper's algorithm 1: form both factors of every layer, and decompose them."""

    @contextmanager
    def around(self, model: nn.Module) -> Iterator[None]:
        self._seen: dict[str, tuple[Tensor, Tensor]] = {}

        def keep(name: str, received: Tensor, produced: Tensor) -> None:
            self._seen[name] = received.detach(), produced

        with watching(weighted_layers(model), keep), thrice_differentiable():
            yield

    def value(self, done: ForwardPass) -> Tensor:
        return MU * self.curvature(done).relu()

    def curvature(self, done: ForwardPass) -> Tensor:
        layers, seen = weighted_layers(done.model), self._seen
        parameters = list(done.model.parameters())
        gradients = torch.autograd.grad(
            done.loss, [*parameters, *(s for _, s in seen.values())], create_graph=True
        )
        blocks = []
        for (name, (a, _)), g in zip(seen.items(), gradients[len(parameters) :], strict=True):
            if isinstance(layer := layers[name], nn.Conv2d):
                a = functional.unfold(
                    a, layer.kernel_size, padding=layer.padding[0], stride=layer.stride
                ).mT.flatten(0, 1)
            a = a if layer.bias is None else functional.pad(a, (0, 1), value=1)
            g = g.detach().movedim(1, -1).flatten(0, -2)
            psi, gamma = torch.linalg.eigh(a.T @ a / len(a)), torch.linalg.eigh(len(done.targets) * g.T @ g)
            blocks.append((psi[0][-1] * gamma[0][-1], layer, gamma[1][:, -1].outer(psi[1][:, -1])))
        _, layer, block = max(blocks, key=lambda each: each[0])
        parts = {
            layer.weight: block[:, : layer.weight[0].numel()].reshape_as(layer.weight),
            layer.bias: block[:, -1],
        }
        v = [parts.get(parameter, torch.zeros_like(parameter)) for parameter in parameters]
        product = torch.autograd.grad(gradients[: len(parameters)], parameters, v, create_graph=True)
        return torch.stack([(hv * each).sum() for hv, each in zip(product, v, strict=True)]).sum()
