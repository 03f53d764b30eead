"""ViT-B/16 at 70% of its MACs on ImageNet photos, with no fine-tuning: obs beside Torch-Pruning."""

import copy
import gc
import itertools
import sys
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import torch
import torch_pruning
from torch import Tensor, nn

from benchmarks.harness import Effort, Lead, require_same
from benchmarks.tasks import cold_task, unpacked_photos
from trainables.methods.registry import make_method
from trainables.task import Task

MODEL, KEEP = "hf/google/vit-base-patch16-224", 0.7
SAMPLES = 384  # For our calibration, and for the peer's gradients.
JUDGED = 48  # Validation photos, on which the peer picks its settings.
SCORES = {
    "magnitude": torch_pruning.importance.GroupMagnitudeImportance,
    "Taylor": torch_pruning.importance.GroupTaylorImportance,
    "Hessian": torch_pruning.importance.GroupHessianImportance,
}


class Way(NamedTuple):
    score: str
    globally: bool
    attention: str  # It loses whole `heads` or `parts` of each, or stays `whole`.


def against_torch_pruning(effort: Effort) -> Iterator[Lead]:
    with (
        unpacked_photos() as photos,
        cold_task(MODEL, photos, "macs", calibration=SAMPLES, epochs=0) as task,
    ):
        ours = _accuracy(task, "obs", lambda: make_method("obs", {}, task, 0, KEEP).prune().model)
        peer = _accuracy(task, "Torch-Pruning", lambda: _best_of_torch_pruning(task))
        dense = 100 * task.objective.evaluate(task.initial_model(0), task.data.test)["score"]
        yield Lead(f"obs on ViT-B/16 ({dense:.1f}%) at 70% of the MACs", "Torch-Pruning", ours, peer)


def _accuracy(task: Task, name: str, prune: Callable[[], nn.Module]) -> float:
    started, model = time.perf_counter(), prune()
    seconds, size = time.perf_counter() - started, task.sizer.size(model) / task.sizer.dense
    require_same(size <= KEEP, f"{name} keeps {size:.3f}")
    accuracy = 100 * task.objective.evaluate(model, task.data.test)["score"]
    widths = [(each.attention.q_proj.out_features, each.mlp.fc1.out_features) for each in model.vit.layers]
    print(f"  {name}: size {size:.3f}, {accuracy:.1f}%, {seconds:.0f} s, {widths}", file=sys.stderr)
    return accuracy


def _best_of_torch_pruning(task: Task) -> nn.Module:
    """Of all its ways, the one whose outputs on validation photos are nearest to the dense model's."""
    dense = task.initial_model(0).eval()
    gradients, (photos, labels) = _gradients(dense, task), task.data.val.typical(JUDGED)
    with torch.no_grad():
        wanted = dense(photos)

    @cache
    def percent_that_fits(way: Way) -> int:
        def fits(percent: int) -> bool:
            return task.sizer.size(pruned(way, percent)) <= task.sizer.allowance(KEEP)

        return 10 + bisect_left(range(10, 74), True, key=fits)

    def pruned(way: Way, percent: int) -> nn.Module:
        return _pruned(dense, gradients.get(way.score, []), photos[:1], way, percent)

    @torch.no_grad()
    def distance(way: Way) -> float:
        outputs = pruned(way, percent_that_fits(way))(photos)
        found, right = float(task.objective.divergence(outputs, wanted, 1.0)), outputs.argmax(1) == labels
        print(f"  {way}: distance {found:.3f}, {right.float().mean():.0%} right", file=sys.stderr)
        return found

    ways = itertools.starmap(Way, itertools.product(SCORES, (False, True), ("heads", "parts", "whole")))
    best = min(ways, key=distance)
    return pruned(best, percent_that_fits(best))


def _gradients(dense: nn.Module, task: Task) -> dict[str, list[Tensor]]:
    """What each score reads as `grad`: the sum of the samples' gradients, or of their squares."""
    parameters = [*dense.parameters()]
    sums, squares = ([torch.zeros_like(each) for each in parameters] for _ in range(2))
    for photos, labels in task.data.train.sample(SAMPLES, torch.Generator().manual_seed(0)).batches(8):
        for photo, label in zip(photos.split(1), labels.split(1), strict=True):
            own = torch.autograd.grad(nn.functional.cross_entropy(dense(photo), label), parameters)
            for total, square, gradient in zip(sums, squares, own, strict=True):
                total.add_(gradient)
                square.addcmul_(gradient, gradient)
    return {"Taylor": sums, "Hessian": squares}


@torch.enable_grad()
def _pruned(dense: nn.Module, gradients: list[Tensor], example: Tensor, way: Way, percent: int) -> nn.Module:
    """The width between the layers stays."""
    gc.collect()  # Each earlier pruner's graph holds a model in a cycle.
    model, attention = copy.deepcopy(dense), way.attention
    for parameter, gradient in zip(model.parameters(), gradients, strict=False):
        parameter.grad = gradient
    attentions = [layer.attention for layer in model.vit.layers]
    projections = [each for layer in attentions for each in (layer.q_proj, layer.k_proj, layer.v_proj)]
    ignored = [
        model.classifier,
        *(layer.o_proj for layer in attentions),
        *(projections * (attention == "whole")),
    ]
    pruner = torch_pruning.pruner.BasePruner(
        model,
        example,
        SCORES[way.score](),
        global_pruning=way.globally,
        pruning_ratio=percent / 100,
        ignored_layers=ignored,
        num_heads=dict.fromkeys(projections, dense.config.num_attention_heads),
        prune_num_heads=attention == "heads",
        prune_head_dims=attention == "parts",
        head_pruning_ratio=percent / 100 * (attention == "heads"),
        unwrapped_parameters=[
            (model.vit.embeddings.cls_token, 2),
            (model.vit.embeddings.position_embeddings, 2),
        ],
    )
    pruner.step()
    for layer in attentions:
        layer.head_dim = layer.q_proj.out_features // pruner.num_heads[layer.q_proj]
    return model
