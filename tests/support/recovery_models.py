"""Small networks for the tests of recovery, and their calibration."""

from contextlib import contextmanager
from functools import partial

import torch
from torch import nn

from search_spaces.folders import cache_folder
from search_spaces.sections.conditions import PruneArguments
from trainables.layers.copying import copied
from trainables.layers.kinds.base import tensors_with
from trainables.layers.kinds.registry import editing_rows, has_weights
from trainables.models.for_prune import fit_to_model
from trainables.models.origin import Origin
from trainables.recovery.calibration.stage import calibrated_for_now
from trainables.task import Task


def drawn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def conv(inputs, outputs, kernel=3, **more):
    layer = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, bias=False, **more)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs))


def head(inputs):
    return nn.Sequential(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4 * inputs, 5))


class Residual(nn.Module):
    """Its shortcut is computed after its branch, as in a ResNet."""

    def __init__(self):
        super().__init__()
        self.stem, self.inner, self.outer = conv(2, 8), conv(8, 8), conv(8, 8)
        self.shortcut, self.head = conv(8, 8, 1), head(8)

    def forward(self, x):
        x = self.stem(x).relu_()
        out = self.outer(self.inner(x).relu_())
        out += self.shortcut(x)
        return self.head(out.relu_())


class Joined(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right, self.both, self.head = conv(2, 8), conv(2, 4, 1), conv(14, 8), head(8)

    def forward(self, x):
        return self.head(self.both(torch.cat([self.left(x), x, self.right(x)], dim=1).relu()).relu())


def _chain(*layers):
    return nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU(inplace=True))), head(8))


NETWORKS = {
    "mlp": lambda: nn.Sequential(
        nn.Flatten(), nn.Linear(72, 128), nn.Tanh(), nn.Linear(128, 16), nn.ELU(), nn.Linear(16, 5)
    ),
    "residual": Residual,
    "concatenation": Joined,
    "grouped": lambda: _chain(conv(2, 8), conv(8, 8, groups=2)),
    "depthwise": lambda: _chain(conv(2, 8), conv(8, 8, groups=8), conv(8, 8, 1)),
    "transposed": lambda: _chain(nn.Conv2d(2, 8, 3, bias=False), nn.ConvTranspose2d(8, 8, 3, 2, bias=False)),
}


def images(count, seed=0):
    return drawn(count, 2, 6, 6, seed=seed)


@torch.no_grad()
def network(name):
    """In eval mode, with BatchNorms that fit `images`."""
    torch.manual_seed(0)
    model = NETWORKS[name]()
    for norm in model.modules():
        if isinstance(norm, nn.BatchNorm2d):
            norm.momentum = 1.0
            norm.weight.uniform_(0.5, 1.5)
            norm.bias.uniform_(-0.2, 0.5)
    model(images(512))
    return model.eval()


@torch.no_grad()
def duplicate_half_of_the_units(model, groups):
    for group in groups:
        for piece in (piece for piece in group.slices if piece.side == "out"):
            layer, (first, second) = model.get_submodule(piece.layer), piece.positions.chunk(2)
            if has_weights(layer):
                with editing_rows(layer) as rows:
                    rows[second] = rows[first]
            for name in tensors_with(layer, 0, len(rows) if has_weights(layer) else layer.num_features):
                if getattr(layer, name).dim() == 1:
                    getattr(layer, name)[second] = getattr(layer, name)[first]


def task_of(model, data, task="classification", **changes):
    """As `prunetune.prune` builds it."""
    conditions = {"train": {"epochs": 0}, "method_epochs": 1, "finetune": 0, "calibration": 1024}
    conditions |= {"size": "params", "ignore": [], "round_to": 1} | changes
    arguments = PruneArguments.read(task, None, 0, **conditions)
    fitted = fit_to_model(model, arguments, data, None, holds_out=False)
    return Task(arguments.conditions, Origin(partial(copied, model)), *fitted, cache_folder())


@contextmanager
def calibrated(model, data, **changes):
    task = task_of(model, data, **changes)
    with calibrated_for_now(model, task, 0) as calibration:
        yield task, calibration


@torch.no_grad()
def relative_error(small, dense, inputs):
    wanted = dense(inputs)
    return float((small(inputs) - wanted).norm() / (wanted - wanted.mean(dim=0)).norm())
