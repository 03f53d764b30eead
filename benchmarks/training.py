"""An epoch of our loop against the one in PyTorch's MNIST example."""

from collections.abc import Iterator

import torch
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.scripts.images import Images
from benchmarks.tasks import cold_task
from trainables.training.trainer import Segment, Trainer


def epoch(effort: Effort) -> Iterator[Finding]:
    with cold_task("mnistnet", schedule="constant") as task:
        data, recipe = task.data, task.conditions.train

    def ours() -> nn.Module:
        Trainer(model := task.initial_model(0), Segment("train", recipe), task, 0).epoch()
        return model

    def plain() -> nn.Module:
        model = task.initial_model(0)
        optimizer = torch.optim.SGD(model.parameters(), recipe.lr, recipe.momentum)
        for inputs, labels in DataLoader(Images.of(data.train), recipe.batch_size, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
        with torch.no_grad():  # Ours validates too.
            for inputs, _ in DataLoader(Images.of(data.val), 512):
                model(inputs).argmax(dim=1)
        return model

    seconds, models = in_turns(effort, ours=ours, plain=plain)
    reached = [task.objective.evaluate(each[0], data.test)["score"] for each in models.values()]
    require_same(abs(reached[0] - reached[1]) < 0.015, f"the accuracies are {reached}")
    yield Finding(
        "An epoch of MnistNet",
        "A plain loop, torchvision's loader",
        seconds["ours"],
        seconds["plain"],
        least=2,
    )
