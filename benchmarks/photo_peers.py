"""Torch-Pruning and ModelOpt's FastNAS, as a careful user would run them.

Each chooses on the validation photos, by the distance to the dense model's outputs: on 100 photos that is
far less noisy than accuracy. BatchNorm is then estimated again on all training photos.
"""

import copy
import importlib.util
import itertools
import sys
import tempfile
from bisect import bisect_left
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import cache, partial
from pathlib import Path

import torch
import torch_pruning
from torch import Tensor, nn

from trainables.layers.finding import batch_norms
from trainables.layers.modes import evaluating
from trainables.runtime.batches import joined
from trainables.task import Task

_QUICK_BATCHES = 4  # For BatchNorm's statistics, while candidates are compared.
_BATCH = 32
_FASTNAS_SHARES = (0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 1.0)


def peers(task: Task) -> dict[str, Callable[[float], nn.Module]]:
    photos = _Photos(task)
    found: dict[str, Callable[[float], nn.Module]] = {
        "Torch-Pruning, magnitude": partial(_torch_pruning, photos, False),
        "Torch-Pruning, Taylor": partial(_torch_pruning, photos, True),
    }
    if importlib.util.find_spec("modelopt"):
        return found | {"ModelOpt FastNAS": partial(_fastnas, photos)}
    print(
        "  FastNAS is left out. It needs `pip install nvidia-modelopt torchprofile==0.0.4`.", file=sys.stderr
    )
    return found


class _Photos:
    def __init__(self, task: Task) -> None:
        self.task, self.folder = task, tempfile.TemporaryDirectory()
        shuffled = task.data.train.batches(_BATCH, torch.Generator().manual_seed(0))
        self.train = [(x.to(memory_format=torch.channels_last), y) for x, y in shuffled]
        self.val = joined(list(task.data.val.batches()))[0].to(memory_format=torch.channels_last)
        self.example, self._wanted = (
            self.val[:1],
            task.initial_model(0).eval().requires_grad_(False)(self.val),
        )
        self.gradients = cache(self._gradients)

    @torch.no_grad()
    def closeness(self, model: nn.Module) -> float:
        return -float(self.task.objective.divergence(model(self.val), self._wanted, 1.0))

    @torch.no_grad()
    def with_new_statistics(self, model: nn.Module, batches: int | None = None) -> nn.Module:
        torch.optim.swa_utils.update_bn(self.train[:batches], model)
        return model.eval()

    def _gradients(self) -> list[Tensor]:
        model = self.task.initial_model(0).eval()
        for x, labels in self.train:
            nn.functional.cross_entropy(model(x), labels).backward()
        return [parameter.grad for parameter in model.parameters()]


def _torch_pruning(photos: _Photos, taylor: bool, keep: float) -> nn.Module:
    """The best of ranking by layer or globally, and of cutting the residual channels or not."""
    sizer, dense = photos.task.sizer, photos.task.initial_model(0).eval()

    def pruned(globally: bool, inside_blocks: bool, per_mille: int) -> nn.Module:
        model = copy.deepcopy(dense)
        for parameter, gradient in zip(
            model.parameters(), photos.gradients() if taylor else (), strict=False
        ):
            parameter.grad = gradient.clone()
        residual = [layer for name, layer in model.named_modules() if name.endswith("conv2")]
        importance = torch_pruning.importance
        torch_pruning.pruner.BasePruner(
            model,
            photos.example,
            importance.GroupTaylorImportance() if taylor else importance.GroupMagnitudeImportance(),
            global_pruning=globally,
            pruning_ratio=per_mille / 1000,
            ignored_layers=[model.fc, *(residual if inside_blocks else [])],
        ).step()
        return model

    def just_fitting(choices: tuple[bool, ...]) -> nn.Module:
        def fits(per_mille: int) -> bool:
            return sizer.size(pruned(*choices, per_mille)) <= sizer.allowance(keep)

        model = pruned(*choices, 4 * bisect_left(range(0, 900, 4), True, key=fits))
        return photos.with_new_statistics(model, _QUICK_BATCHES)

    candidates = map(just_fitting, itertools.product((False, True), repeat=2))
    return photos.with_new_statistics(max(candidates, key=photos.closeness))


def _fastnas(photos: _Photos, keep: float) -> nn.Module:
    """Its checkpoint carries the layers' sensitivities over to the second budget."""
    from modelopt.torch import prune

    # Its default widths are multiples of 32, which would leave the first layers only a half or all.
    convolutions = {"channels_ratio": _FASTNAS_SHARES, "kernel_size": (), "channel_divisor": 4}
    norms = {"features_ratio": _FASTNAS_SHARES, "feature_divisor": 4}
    mode = [("fastnas", {"nn.Conv2d": {"*": convolutions}, "nn.BatchNorm2d": {"*": norms}})]
    config = {
        "data_loader": photos.train,
        "collect_func": lambda batch: batch[0],
        "max_iter_data_loader": 1,
        "score_func": partial(_closeness_by_batch_statistics, photos),
        "checkpoint": str(Path(photos.folder.name, "fastnas.pth")),
    }
    with redirect_stdout(sys.stderr):
        dense = photos.task.initial_model(0)
        model, _ = prune.prune(dense, mode, {"flops": f"{keep:.0%}"}, photos.example, config)
    return photos.with_new_statistics(model)


def _closeness_by_batch_statistics(photos: _Photos, model: nn.Module) -> float:
    """Inside FastNAS's search, estimating the running statistics again has no effect on the score."""
    with evaluating(model):
        for norm in batch_norms(model).values():
            norm.training = True
        return photos.closeness(model)
