"""ViT-B/16 at 70% of its MACs on ImageNet photos, with no fine-tuning: obs beside Torch-Pruning."""

import copy
import gc
import itertools
import sys
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator

import torch
import torch_pruning
from torch import Tensor, nn

from benchmarks.harness import Effort, Lead, require_same
from benchmarks.tasks import cold_task, unpacked_photos
from trainables.methods import make_method
from trainables.task import Task

MODEL, KEEP = "hf/google/vit-base-patch16-224", 0.7
SAMPLES = 128  # For our calibration, and for the peer's gradients.
JUDGED = 48  # Validation photos, on which the peer picks its settings.


def against_torch_pruning(effort: Effort) -> Iterator[Lead]:
    with (
        unpacked_photos() as folder,
        cold_task(MODEL, {"path": folder}, "macs", calibration=SAMPLES, epochs=0) as task,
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
    """Of twelve ways, the one whose outputs on validation photos are nearest to the dense model's."""
    dense, generator = task.initial_model(0).eval(), torch.Generator().manual_seed(0)
    for photos, labels in task.data.train.sample(SAMPLES, generator).batches(8):
        nn.functional.cross_entropy(dense(photos), labels).backward()
    photos, _ = task.data.val.typical(JUDGED)
    with torch.no_grad():
        wanted = dense(photos)

    def just_fitting(choices: tuple) -> nn.Module:
        def fits(percent: int) -> bool:
            return task.sizer.size(_pruned(dense, photos[:1], *choices, percent)) <= task.sizer.allowance(
                KEEP
            )

        return _pruned(dense, photos[:1], *choices, 10 + bisect_left(range(10, 74), True, key=fits))

    @torch.no_grad()
    def distance(choices: tuple) -> float:
        model = just_fitting(choices)
        found = float(task.objective.divergence(model(photos), wanted, 1.0))
        print(
            f"  {choices}: size {task.sizer.size(model) / task.sizer.dense:.3f}, {found:.3f}", file=sys.stderr
        )
        return found

    return just_fitting(
        min(
            itertools.product(("magnitude", "Taylor"), (False, True), ("heads", "parts", "whole")),
            key=distance,
        )
    )


@torch.enable_grad()
def _pruned(
    dense: nn.Module, example: Tensor, score: str, globally: bool, attention: str, percent: int
) -> nn.Module:
    """Attention loses whole `heads`, `parts` of each, or stays `whole`. So does the model's width."""
    gc.collect()  # Each earlier pruner's graph holds a model in a cycle.
    model, importance = copy.deepcopy(dense), torch_pruning.importance
    for own, original in zip(model.parameters(), dense.parameters(), strict=True):
        own.grad = original.grad.clone()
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
        importance.GroupTaylorImportance() if score == "Taylor" else importance.GroupMagnitudeImportance(),
        global_pruning=globally,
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
