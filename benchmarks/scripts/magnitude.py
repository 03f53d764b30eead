"""python -m benchmarks.scripts.magnitude usual|careful DATA.npz TRIALS EPOCHS

A search for magnitude pruning's front. The careful form trains the dense model once, and reuses its actors.
"""

import copy
import sys
import time
from typing import Any

import numpy as np
import torch
from ray import tune
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader

from benchmarks.scripts.images import Images
from benchmarks.scripts.tuned import search


def loader(file: str, part: str) -> DataLoader[Any]:
    stored = np.load(file)
    images = Images(stored[f"x_{part}"], stored[f"y_{part}"], float(stored["mean"]), float(stored["std"]))
    return DataLoader(images, batch_size=128, shuffle=part == "train")


def train(model: nn.Module, batches: DataLoader[Any], epochs: int) -> None:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(batches))
    for _ in range(epochs):
        for inputs, labels in batches:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
            schedule.step()


def dense_model(file: str, epochs: int) -> nn.Module:
    torch.manual_seed(0)
    hidden = [layer for inputs in (784, 256, 256) for layer in (nn.Linear(inputs, 256), nn.ReLU())]
    train(model := nn.Sequential(nn.Flatten(), *hidden, nn.Linear(256, 10)), loader(file, "train"), epochs)
    return model


def trial(config: dict[str, float], file: str, epochs: int, dense: nn.Module | None) -> None:
    model = copy.deepcopy(dense) if dense else dense_model(file, epochs)
    weights = [(layer, "weight") for layer in model.modules() if isinstance(layer, nn.Linear)]
    prune.global_unstructured(weights, prune.L1Unstructured, amount=1 - config["keep"])
    train(model, loader(file, "train"), 1)
    validation = loader(file, "val")
    with torch.no_grad():
        right = torch.cat([model(inputs).argmax(dim=1) == labels for inputs, labels in validation])
    tune.report({"val_accuracy": float(right.float().mean()), "size": config["keep"], "ended": time.time()})


if __name__ == "__main__":
    careful, file, trials, epochs = sys.argv[1] == "careful", sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
    dense = dense_model(file, epochs) if careful else None
    search(
        lambda: tune.with_parameters(trial, file=file, epochs=epochs, dense=dense),
        {"keep": tune.loguniform(0.02, 0.8)},
        {"val_accuracy": "max", "size": "min"},
        trials,
        reuse=careful,
    )
