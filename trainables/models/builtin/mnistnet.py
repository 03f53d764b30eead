"""ShrinkBench's MnistNet, as Redman et al. use it."""

import math
from collections import OrderedDict

from torch import nn

from search_spaces.sections.model import ModelSpec


def build_mnistnet(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    positions = math.prod(((side - 4) // 2 - 4) // 2 for side in input_shape[1:])
    # Pooling before ReLU gives the same function as after it, for a quarter of the work.
    layers: dict[str, nn.Module] = {
        "conv1": nn.Conv2d(input_shape[0], 20, 5),
        "pool1": nn.MaxPool2d(2),
        "relu1": nn.ReLU(),
        "conv2": nn.Conv2d(20, 50, 5),
        "pool2": nn.MaxPool2d(2),
        "relu2": nn.ReLU(),
        "flatten": nn.Flatten(),
        "fc1": nn.Linear(50 * positions, 500),
        "act1": nn.ReLU(),
        "out": nn.Linear(500, classes),
    }
    return nn.Sequential(OrderedDict(layers))
