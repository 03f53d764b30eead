"""The network and the batch size of the 24 trials."""

import torch
from torch import nn

BATCH = 128


def mlp() -> nn.Module:
    torch.manual_seed(0)
    hidden = [layer for inputs in (784, 256, 256) for layer in (nn.Linear(inputs, 256), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(256, 10))
