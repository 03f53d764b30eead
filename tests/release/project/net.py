"""A user's network and method, as the release's studies and program name them."""

import torch
from torch import nn

import prunetune


def build(width=12):
    hidden = [nn.Linear(64, width), nn.BatchNorm1d(width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(width, 10))


def digits(noise):
    from sklearn.datasets import load_digits

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    return torch.utils.data.TensorDataset(images.float() / 16 + noise * torch.randn(images.shape), labels)


class Active(prunetune.UnitMethod):
    class Settings(prunetune.Settings):
        power: float = 1.0

    def score(self, model, layer):
        inputs, labels = next(self.batches(samples=64))
        (gradient,) = torch.autograd.grad(nn.functional.cross_entropy(model(inputs), labels), layer.weight)
        return (gradient * layer.weight).abs().pow(self.settings.power).flatten(1).sum(dim=1)


class Largest(prunetune.MaskMethod):
    def score(self, model, layer):
        return layer.weight.abs()
