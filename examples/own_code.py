"""Prune a model, train it in your own loop, and save it. `python own_code.py load` then loads it."""

import sys

import torch
from sklearn.datasets import load_digits
from torch import nn

import prunetune

x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16
x_train, y_train, x_test, y_test = x[:1400], y[:1400], x[1400:], y[1400:]


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden, self.out = nn.Linear(64, 128), nn.Linear(128, 10)

    def forward(self, x):
        return self.out(self.hidden(x).relu())


def train(model):
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    model.train()
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x_train), y_train).backward()
        optimizer.step()
    model.eval()


def show(name, model):
    weights = sum(int(each.count_nonzero()) for each in model.parameters())
    right = (model(x_test).argmax(dim=1) == y_test).float().mean()
    print(f"{name}: {model.hidden.out_features} units, {weights:,} weights, {right:.1%} right")


if sys.argv[1:] == ["load"]:
    show("loaded", prunetune.load_pruned(Net(), "small.safetensors"))
else:
    torch.manual_seed(0)
    train(dense := Net())
    show("dense", dense)

    small = prunetune.prune(dense, "l1", 0.5, (x_train, y_train))  # Remove half of the units,
    small = prunetune.prune(small, "magnitude", 0.5, (x_train, y_train))  # and mask half of what is left.
    show("pruned", small)

    train(prunetune.hold_masks(small))
    show("trained", small)
    prunetune.save_pruned(small, "small.safetensors")
