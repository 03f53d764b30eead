"""Torch-Pruning on ViT and on DistilBERT, as a careful user would run it."""

import copy
import gc
import itertools
import sys
from bisect import bisect_left
from functools import cache, partial
from typing import Any, NamedTuple

import torch
import torch_pruning
from torch import Tensor, nn

from benchmarks.one_shot import Peers
from trainables.layers.kinds.attention import attention_kind
from trainables.runtime.batches import Inputs, first_samples, forward
from trainables.task import Task

SAMPLES = 384  # For the gradients.
SCORES = {
    "magnitude": torch_pruning.importance.GroupMagnitudeImportance,
    "Taylor": torch_pruning.importance.GroupTaylorImportance,
    "Hessian": torch_pruning.importance.GroupHessianImportance,
}
_PERCENTS = range(10, 99)


class Way(NamedTuple):
    score: str
    globally: bool
    attention: str  # It loses whole `heads` or `parts` of each, or stays `whole`.


def peers(task: Task, judged: int) -> Peers:
    """It picks its settings on `judged` validation samples."""
    return {"Torch-Pruning": partial(_best_of_torch_pruning, task, judged)}


def _best_of_torch_pruning(task: Task, judged: int, keep: float) -> nn.Module:
    """Of all its ways that reach the size, the one whose outputs are nearest to the dense model's."""
    dense, (inputs, _) = task.initial_model(0).eval(), task.data.val.typical(judged)
    with torch.no_grad():
        wanted = forward(dense, inputs)

    def pruned(way: Way, percent: int) -> nn.Module:
        return _pruned(dense, _gradients(task).get(way.score, []), first_samples(inputs, 1), way, percent)

    @cache
    def size(way: Way, percent: int) -> int:
        try:
            return task.sizer.size(pruned(way, percent))
        except (ZeroDivisionError, RuntimeError):  # A layer has lost all its heads, and the model is broken.
            return 0

    def fits(way: Way, percent: int) -> bool:
        return size(way, percent) <= task.sizer.allowance(keep)

    @torch.no_grad()
    def distance(way: Way) -> float:
        found = float(task.objective.divergence(forward(pruned(way, percents[way]), inputs), wanted, 1.0))
        print(f"  {way}: {percents[way]}% go, distance {found:.3f}", file=sys.stderr)
        return found

    ways = itertools.starmap(Way, itertools.product(SCORES, (False, True), ("heads", "parts", "whole")))
    places = {way: bisect_left(_PERCENTS, True, key=partial(fits, way)) for way in ways}
    percents = {way: _PERCENTS[place] for way, place in places.items() if place < len(_PERCENTS)}
    best = min((way for way, percent in percents.items() if size(way, percent)), key=distance)
    return pruned(best, percents[best])


@cache
def _gradients(task: Task) -> dict[str, list[Tensor]]:
    """What each score reads as `grad`: the sum of the samples' gradients, or of their squares."""
    parameters = [*(dense := task.initial_model(0).eval()).parameters()]
    sums, squares = ([torch.zeros_like(each) for each in parameters] for _ in range(2))
    samples = task.data.train.sample(SAMPLES, torch.Generator().manual_seed(0))
    for inputs, label in samples.read(torch.arange(len(samples)).view(-1, 1).numpy()):
        own = torch.autograd.grad(nn.functional.cross_entropy(forward(dense, inputs), label), parameters)
        for total, square, gradient in zip(sums, squares, own, strict=True):
            total.add_(gradient)
            square.addcmul_(gradient, gradient)
    return {"Taylor": sums, "Hessian": squares}


@torch.enable_grad()
def _pruned(dense: Any, gradients: list[Tensor], example: Inputs, way: Way, percent: int) -> nn.Module:
    """The width between the layers stays."""
    gc.collect()  # Each earlier pruner's graph holds a model in a cycle.
    model, attention = copy.deepcopy(dense), way.attention
    for parameter, gradient in zip(model.parameters(), gradients, strict=False):
        parameter.grad = gradient
    kinds = {layer: kind for layer in model.modules() if (kind := attention_kind(layer))}
    projections = [getattr(layer, name) for layer, kind in kinds.items() for name in kind.projections]
    readers = (getattr(layer, kind.reader) for layer, kind in kinds.items())
    pruner = torch_pruning.pruner.BasePruner(
        model,
        example,
        SCORES[way.score](),
        global_pruning=way.globally,
        pruning_ratio=percent / 100,
        ignored_layers=[model.classifier, *readers, *(projections * (attention == "whole"))],
        num_heads=dict.fromkeys(projections, dense.config.num_attention_heads),
        prune_num_heads=attention == "heads",
        prune_head_dims=attention == "parts",
        head_pruning_ratio=percent / 100 * (attention == "heads"),
        unwrapped_parameters=[(each, 2) for each in model.parameters() if each.dim() == 3],  # ViT's tokens.
    )
    pruner.step()
    for layer, kind in kinds.items():
        query = getattr(layer, kind.projections[0])
        layer.head_dim = layer.attention_head_size = query.out_features // pruner.num_heads[query]
    return model
