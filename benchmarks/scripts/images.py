"""torchvision's own MNIST class and transforms, over images that are already in memory."""

from typing import Any

import torch
from torchvision import datasets, transforms


class Images(datasets.MNIST):
    def __init__(self, inputs: Any, labels: Any, mean: float, std: float) -> None:
        """`mean` and `std` are of pixels that run to 255, and ToTensor's run to 1."""
        self.data, self.targets = torch.tensor(inputs[:, 0]), torch.tensor(labels)
        self.transform = transforms.Compose(
            [transforms.ToTensor(), transforms.Normalize(mean / 255, std / 255)]
        )
        self.target_transform = None

    @classmethod
    def of(cls, split: Any) -> "Images":
        return cls(split.inputs, split.targets, float(split.mean), float(split.std))
