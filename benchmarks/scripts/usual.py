"""python -m benchmarks.scripts.usual DATA.npz TRIALS EPOCHS

A search for magnitude pruning's front, as the guides of PyTorch and Ray show it. Each trial starts an actor,
trains the dense model, and reads its images through torchvision's loader.
"""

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
from benchmarks.scripts.network import BATCH, mlp
from benchmarks.scripts.tuned import search


def loader(file: str, part: str) -> DataLoader[Any]:
    stored = np.load(file)
    images = Images(stored[f"x_{part}"], stored[f"y_{part}"], float(stored["mean"]), float(stored["std"]))
    return DataLoader(images, batch_size=BATCH, shuffle=part == "train")


def train(model: nn.Module, batches: DataLoader[Any], epochs: int) -> None:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(batches))
    for _ in range(epochs):
        for inputs, labels in batches:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
            schedule.step()


def trial(config: dict[str, float], file: str, epochs: int) -> None:
    train(model := mlp(), loader(file, "train"), epochs)
    weights = [(layer, "weight") for layer in model.modules() if isinstance(layer, nn.Linear)]
    prune.global_unstructured(weights, prune.L1Unstructured, amount=1 - config["keep"])
    train(model, loader(file, "train"), 1)
    validation = loader(file, "val")
    with torch.no_grad():
        right = torch.cat([model(inputs).argmax(dim=1) == labels for inputs, labels in validation])
    tune.report({"val_accuracy": float(right.float().mean()), "size": config["keep"], "ended": time.time()})


if __name__ == "__main__":
    file, trials, epochs = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    search(
        lambda: tune.with_parameters(trial, file=file, epochs=epochs),
        {"keep": tune.loguniform(0.02, 0.8)},
        {"val_accuracy": "max", "size": "min"},
        trials,
        reuse=False,
    )
