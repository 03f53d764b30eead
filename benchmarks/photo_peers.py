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

from trainables.task import Task

_QUICK_BATCHES = 4  # For BatchNorm's statistics, while candidates are compared.
_BATCH = 32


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
        self.val = [x.to(memory_format=torch.channels_last) for x, _ in task.data.val.batches(_BATCH)]
        self.example, self._wanted = self.val[0][:1], self._outputs(task.initial_model(0))
        self.gradients = cache(self._gradients)

    def closeness(self, model: nn.Module) -> float:
        return -float(self.task.objective.divergence(self._outputs(model), self._wanted, 1.0))

    @torch.no_grad()
    def with_new_statistics(self, model: nn.Module, batches: int | None = None) -> nn.Module:
        torch.optim.swa_utils.update_bn(self.train[:batches], model)
        return model.eval()

    @torch.no_grad()
    def _outputs(self, model: nn.Module) -> Tensor:
        return torch.cat([model.eval()(x) for x in self.val])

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

    config = {
        "data_loader": photos.train,
        "collect_func": lambda batch: batch[0],
        "max_iter_data_loader": _QUICK_BATCHES // 2,
        "score_func": photos.closeness,
        "checkpoint": str(Path(photos.folder.name, "fastnas.pth")),
    }
    with redirect_stdout(sys.stderr):
        model, _ = prune.prune(
            photos.task.initial_model(0), "fastnas", {"flops": f"{keep:.0%}"}, photos.example, config
        )
    return photos.with_new_statistics(model)
