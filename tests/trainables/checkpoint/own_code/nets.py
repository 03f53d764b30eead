"""Small models for the tests of saving and loading, and the round trip that most of them make."""

import torch
from torch import nn

import prunetune
from trainables.runtime.batches import forward, tensors_in

X = torch.randn(96, 1, 8, 8, generator=torch.Generator().manual_seed(0))
Y = torch.arange(96) % 10


class Net(nn.Module):
    def __init__(self, width=16, act=nn.ReLU, depth=2, stride=1, bias=True, gain=1.0):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(1, 8, 3, stride, bias=bias), nn.BatchNorm2d(8)
        self.fc, self.act, self.gain = nn.Linear(8, width), act(), gain
        self.blocks = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.out = nn.Linear(width, 10)

    def forward(self, x):
        x = self.act(self.fc(self.norm(self.conv(x)).relu().amax((2, 3))))
        for block in self.blocks:
            x = self.step(block, x)
        return self.out(self.gain * x)

    def step(self, block, x):
        return block(x).relu()


def mlp():
    hidden = [nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 48), nn.ReLU(), nn.Linear(48, 24), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(24, 10))


def pruned(build=Net, method="l1", keep=0.6, data=(X, Y), **settings):
    torch.manual_seed(0)
    (model := build()).eval()
    plain = {"refit": False} if method in ("l1", "magnitude") else {}
    return prunetune.prune(model, method, keep, data, **plain | settings)


def assert_same(loaded, saved, inputs=X[:5]):
    """In eval mode, they have the same layers, tensors, frozen flags and outputs."""
    saved.eval()
    assert not any(layer.training for layer in loaded.modules()) and repr(loaded) == repr(saved)
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict(), rtol=0, atol=0)
    flags = [{name: p.requires_grad for name, p in each.named_parameters()} for each in (loaded, saved)]
    assert flags[0] == flags[1]
    if inputs is not None:
        torch.testing.assert_close(*(tensors_in(forward(each, inputs)) for each in (loaded, saved)))


def round_trip(small, fresh, folder, inputs=X[:5]):
    prunetune.save_pruned(small, folder / "small.safetensors")
    assert prunetune.load_pruned(fresh, folder / "small.safetensors") is fresh
    assert_same(fresh, small, inputs)
    return fresh
