"""python -m benchmarks.scripts.careful DATA.npz TRIALS EPOCHS

A search for magnitude pruning's front, by someone who cares about speed. The data is normalised once, and its
workers share it as tensors. The dense model is trained and ranked once, and the actors are reused.
"""

import copy
import sys
import time
import warnings

import numpy as np
import torch
from ray import tune
from torch import Tensor, nn

from benchmarks.scripts.network import BATCH, mlp
from benchmarks.scripts.tuned import search

Split = tuple[np.ndarray, np.ndarray]  # Ray shares arrays between workers, and would copy tensors.


def read(file: str, part: str) -> Split:
    stored = np.load(file)
    return (stored[f"x_{part}"].astype(np.float32) - float(stored["mean"])) / float(stored["std"]), stored[
        f"y_{part}"
    ]


def tensors(split: Split) -> tuple[Tensor, Tensor]:
    with warnings.catch_warnings(action="ignore"):  # They are read-only, and only read.
        return torch.from_numpy(split[0]), torch.from_numpy(split[1])


def weights_of(model: nn.Module) -> list[Tensor]:
    return [layer.weight for layer in model.modules() if isinstance(layer, nn.Linear)]


def train(model: nn.Module, split: Split, epochs: int, masks: list[Tensor]) -> None:
    torch.set_flush_denormal(True)
    (inputs, labels), weights = tensors(split), weights_of(model)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * -(-len(labels) // BATCH))
    for _ in range(epochs):
        for rows in torch.randperm(len(labels)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs.index_select(0, rows)), labels[rows]).backward()
            optimizer.step()
            schedule.step()
            hold(weights, masks)


@torch.no_grad()
def hold(weights: list[Tensor], masks: list[Tensor]) -> None:
    for weight, mask in zip(weights, masks, strict=False):
        weight.mul_(mask)


def trial(config: dict[str, float], dense: nn.Module, ranked: np.ndarray, data: dict[str, Split]) -> None:
    model, least = copy.deepcopy(dense), float(ranked[int((1 - config["keep"]) * len(ranked))])
    masks = [(weight.abs() >= least).float() for weight in weights_of(model)]
    hold(weights_of(model), masks)
    train(model, data["train"], 1, masks)
    inputs, labels = tensors(data["val"])
    with torch.no_grad():
        accuracy = float((model(inputs).argmax(dim=1) == labels).float().mean())
    tune.report({"val_accuracy": accuracy, "size": config["keep"], "ended": time.time()})


if __name__ == "__main__":
    file, trials, epochs = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    data = {part: read(file, part) for part in ("train", "val")}
    train(dense := mlp(), data["train"], epochs, [])  # On all cores.
    ranked = np.sort(torch.cat([weight.detach().abs().flatten() for weight in weights_of(dense)]).numpy())
    search(
        lambda: tune.with_parameters(trial, dense=dense, ranked=ranked, data=data),
        {"keep": tune.loguniform(0.02, 0.8)},
        {"val_accuracy": "max", "size": "min"},
        trials,
        reuse=True,
    )
