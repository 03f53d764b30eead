"""`prunetune.prune` as a newcomer calls it: its accuracy with no options, and its memory without a refit."""

import sys
import warnings
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path

import timm
import torch
import torch_pruning
from torch import nn
from torch.nn.utils import prune as torch_prune
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

import prunetune
from benchmarks.harness import Effort, Finding, Lead, require_same
from benchmarks.processes import last_figure_of, peak_gigabytes
from benchmarks.tasks import unpacked_photos

KEEP = 0.5
# Each has 50 million parameters: in many small layers, or in a few large ones.
NETWORKS = {"48 layers of 1,024": (48, 1024), "3 layers of 4,096": (3, 4096)}
PEERS = {"magnitude": "torch.nn.utils.prune", "l1": "Torch-Pruning"}


def accuracy(effort: Effort) -> Iterator[Lead]:
    dense = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    with unpacked_photos() as data:
        train, test = (_photos(Path(data["path"], split), dense) for split in ("train", "test"))
        ours, published = (
            _percent_right(prunetune.prune(dense, "l1", 0.7, train, size="macs", **options), test)
            for options in ({}, {"refit": False})
        )
    yield Lead("prune with l1 at 70% of the MACs, no options", "refit=False", ours, published, least=65)


def _photos(folder: Path, model: nn.Module) -> datasets.ImageFolder:
    """The photos as the model takes them. A folder's name is the number of its class."""
    scale = transforms.Normalize(model.pretrained_cfg["mean"], model.pretrained_cfg["std"])
    photos = datasets.ImageFolder(folder, transforms.Compose([transforms.ToTensor(), scale]))
    photos.target_transform = [*map(int, photos.classes)].__getitem__
    return photos


@torch.no_grad()
def _percent_right(model: nn.Module, photos: datasets.ImageFolder) -> float:
    return 100 * sum(int((model(x).argmax(1) == y).sum()) for x, y in DataLoader(photos, 32)) / len(photos)


def memory(effort: Effort) -> Iterator[Finding]:
    for method, peer in PEERS.items():
        for name, shape in NETWORKS.items():
            ours, theirs = (last_figure_of(__name__, side, *shape) for side in (method, peer))
            work = f"{method} without a refit, {name}: memory on top of the model"
            yield Finding(work, "", [ours], [], most=4, unit="times its bytes")
            yield Finding("The same", f"{peer}, on a copy", [ours], [theirs], unit="times its bytes")


def _peak_on_top(side: str, depth: int, width: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    _pruned(side, _mlp(1, 16))  # This loads the libraries, which do not count.
    model = _mlp(depth, width)
    before = peak_gigabytes()
    small = _pruned(side, model)
    times = 1e9 * (peak_gigabytes() - before) / sum(each.nbytes for each in model.parameters())
    left = sum(int(each.count_nonzero()) for each in small.parameters())
    require_same(abs(left / sum(each.numel() for each in model.parameters()) - KEEP) < 0.02, "the size")
    print(times)


def _pruned(side: str, model: nn.Module) -> nn.Module:
    """A pruned copy. Each side leaves the model itself as it is."""
    inputs = torch.randn(64, 64)
    if side in PEERS:
        return prunetune.prune(model, side, KEEP, inputs, refit=False)
    model = deepcopy(model)
    if side == PEERS["l1"]:
        importance = torch_pruning.importance.GroupMagnitudeImportance(p=1)
        torch_pruning.pruner.BasePruner(
            model, inputs[:1], importance, pruning_ratio=1 - KEEP**0.5, ignored_layers=[model[-1]]
        ).step()
        return model
    weights = [(layer, "weight") for layer in model if isinstance(layer, nn.Linear)]
    torch_prune.global_unstructured(weights, torch_prune.L1Unstructured, amount=1 - KEEP)
    for weight in weights:
        torch_prune.remove(*weight)
    return model


def _mlp(depth: int, width: int) -> nn.Sequential:
    hidden = [layer for _ in range(depth) for layer in (nn.Linear(width, width), nn.ReLU())]
    return nn.Sequential(nn.Linear(64, width), nn.ReLU(), *hidden, nn.Linear(width, 10)).eval()


if __name__ == "__main__":
    _peak_on_top(sys.argv[1], *map(int, sys.argv[2:]))
