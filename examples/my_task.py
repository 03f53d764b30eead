"""A task of your own: find the discs in a noisy picture, pixel by pixel, with a small U-Net."""

import torch
from torch import nn
from torch.nn import functional

import prunetune


class Segmentation(prunetune.Objective):
    metric, percent = "IoU", True

    def loss(self, outputs, masks):
        return functional.cross_entropy(outputs, masks)

    def predict(self, outputs):
        return outputs.argmax(dim=1)

    def score(self, predicted, masks):
        return (predicted & masks).sum() / (predicted | masks).sum()


def block(inputs, outputs):
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU())


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.top, self.middle, self.bottom = block(1, 8), block(8, 16), block(16, 32)
        self.rise, self.up, self.out = block(32 + 16, 16), block(16 + 8, 8), nn.Conv2d(8, 2, 1)

    def forward(self, x):
        top = self.top(x)
        middle = self.middle(functional.max_pool2d(top, 2))
        x = self.bottom(functional.max_pool2d(middle, 2))
        x = self.rise(torch.cat([functional.interpolate(x, scale_factor=2), middle], dim=1))
        return self.out(self.up(torch.cat([functional.interpolate(x, scale_factor=2), top], dim=1)))
