"""Small networks with gates, free vectors and hand-written norms, for inputs of the shape [6, 5, 5]."""

import torch
from torch import nn
from torch.nn import functional as F

WIDTH = 12


def samples(count=2):
    return torch.randn(count, 6, 5, 5, generator=torch.Generator().manual_seed(0))


class Around(nn.Module):
    """`step(x, self)` works on the channels of `first`. `parts` become attributes, for it to use."""

    def __init__(self, step, rows=WIDTH, **parts):
        super().__init__()
        self.first, self.out, self.step = nn.Conv2d(6, rows, 3), nn.Conv2d(WIDTH, 3, 1), step
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.out(self.step(self.first(x), self)).mean((2, 3))


def free(*shape):
    return nn.Parameter(torch.rand(shape) + 0.5)


def on_tokens(function):
    """A step that calls `function` with the channels last."""
    return lambda x, m: function(x.flatten(2).mT, m).mT.unflatten(2, x.shape[2:])


def _by_mean_and_max(x, m):
    return x * m.gate(torch.cat([x.mean(1, keepdim=True), x.max(1)[0].unsqueeze(1)], 1)).sigmoid()


def _pooled_by_attention(x, m):
    tokens = x.flatten(2).mT
    return (m.gate(tokens).softmax(1).mT @ tokens).mT[..., None]


def _gated(step):
    return lambda: Around(step, gate=nn.Conv2d(WIDTH, 1, 1))


GATES = {
    "gate last": _gated(lambda x, m: x * m.gate(x).sigmoid()),
    "gate first": _gated(lambda x, m: m.gate(x).sigmoid() * x),
    "gate expanded": _gated(lambda x, m: m.gate(x).sigmoid().expand_as(x) * x),
    "gate repeated": _gated(lambda x, m: x * m.gate(x).repeat(1, x.shape[1], 1, 1)),
    "gate that blends": _gated(lambda x, m: torch.lerp(x, x.tanh(), m.gate(x).sigmoid())),
    "gate of mean and max": lambda: Around(_by_mean_and_max, gate=nn.Conv2d(2, 1, 3, padding=1)),
    "gate that pools tokens": lambda: Around(_pooled_by_attention, gate=nn.Linear(WIDTH, 1)),
}


class SplitAtItsWidth(nn.Module):
    def __init__(self, by_slices):
        super().__init__()
        self.hidden, self.by_slices = WIDTH, by_slices

    def forward(self, x):
        if self.by_slices:
            return x[:, : self.hidden] * F.gelu(x[:, self.hidden :])
        return torch.mul(*x.split(self.hidden, dim=1))


def _fused(step, **parts):
    return Around(step, rows=2 * WIDTH, **parts)


HALVES = {
    "nn.GLU": lambda: _fused(lambda x, m: m.glu(x), glu=nn.GLU(1)),
    "F.glu on tokens": lambda: _fused(on_tokens(lambda x, _: F.glu(x))),
    "chunk": lambda: _fused(lambda x, _: F.silu(x.chunk(2, 1)[0]) * x.chunk(2, 1)[1]),
    "split": lambda: _fused(lambda x, _: torch.mul(*x.split(x.shape[1] // 2, 1))),
    "every other": lambda: _fused(lambda x, _: x[:, ::2] * x[:, 1::2].sigmoid()),
    "unbind": lambda: _fused(lambda x, _: torch.mul(*x.unflatten(1, (2, -1)).unbind(1))),
    "unbind of pairs": lambda: _fused(on_tokens(lambda x, _: torch.mul(*x.unflatten(2, (-1, 2)).unbind(-1)))),
    "split at an attribute": lambda: _fused(lambda x, m: m.glu(x), glu=SplitAtItsWidth(False)),
    "sliced at an attribute": lambda: _fused(lambda x, m: m.glu(x), glu=SplitAtItsWidth(True)),
}


class HandNorm(nn.Module):
    """A LayerNorm over the channels, written out or through the function."""

    def __init__(self, through_the_function):
        super().__init__()
        self.weight, self.bias, self.normalized_shape = free(WIDTH), free(WIDTH), (WIDTH,)
        self.through_the_function = through_the_function

    def forward(self, x):
        if self.through_the_function:
            return F.layer_norm(x.movedim(1, -1), self.normalized_shape, self.weight, self.bias).movedim(
                -1, 1
            )
        x = (x - x.mean(1, keepdim=True)) / (x.var(1, keepdim=True, unbiased=False) + 1e-5).sqrt()
        return self.weight[:, None, None] * x + self.bias[:, None, None]


class ShapedScale(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale, self.shape = free(WIDTH), (WIDTH, 1, 1)

    def forward(self, x):
        return x * self.scale.view(self.shape)


def _root_mean_square(x, m):
    narrow = x.float()
    return (1 + m.gamma) * (narrow * narrow.pow(2).mean(-1, keepdim=True).add(1e-6).rsqrt()).to(x.dtype)


def _response_norm(x, m):
    size = x.norm(dim=(2, 3), keepdim=True)
    return x + torch.addcmul(m.beta, m.gamma, x * size / (size.mean(1, keepdim=True) + 1e-6))


def _with_a_buffer(persistent):
    model = Around(lambda x, m: x / m.spread.sqrt()[:, None, None])
    model.register_buffer("spread", torch.rand(WIDTH) + 0.5, persistent)
    return model


VECTORS = {
    "scale viewed": lambda: Around(lambda x, m: x * m.gamma.view(1, -1, 1, 1), gamma=free(WIDTH)),
    "scale of a kept shape": lambda: Around(lambda x, m: m.scale(x), scale=ShapedScale()),
    "scale first": lambda: Around(lambda x, m: m.gamma * x, gamma=free(WIDTH, 1, 1)),
    "scale in place": lambda: Around(
        on_tokens(lambda x, m: x.tanh().clone().mul_(m.gamma)), gamma=free(1, 1, WIDTH)
    ),
    "bias in a list": lambda: Around(
        lambda x, m: x + m.biases[0], biases=nn.ParameterList([free(WIDTH, 1, 1)])
    ),
    "scale ahead of a GLU": lambda: _fused(lambda x, m: F.glu(x * m.gamma, 1), gamma=free(2 * WIDTH, 1, 1)),
    "buffer": lambda: _with_a_buffer(True),
    "unsaved buffer": lambda: _with_a_buffer(False),
    "norm written out": lambda: Around(lambda x, m: m.norm(x), norm=HandNorm(False)),
    "norm by the function": lambda: Around(lambda x, m: m.norm(x), norm=HandNorm(True)),
    "RMS norm": lambda: Around(on_tokens(_root_mean_square), gamma=free(WIDTH)),
    "response norm": lambda: Around(_response_norm, gamma=free(WIDTH, 1, 1), beta=free(WIDTH, 1, 1)),
}


class GatedBlocks(nn.Module):
    """A fused gated MLP and one with separate projections, on a residual stream with layer scales."""

    def __init__(self):
        super().__init__()
        self.stem, self.out = nn.Linear(64, 16), nn.Linear(16, 10)
        self.fused, self.back = nn.Linear(16, 48), nn.Linear(24, 16)
        self.gate, self.up, self.down = nn.Linear(16, 20), nn.Linear(16, 20), nn.Linear(20, 16)
        self.norm, self.gamma, self.gain = nn.BatchNorm1d(48), free(16), free(1, 16)

    def forward(self, x):
        x = self.stem(x.flatten(1))
        x = x + self.gamma * self.back(F.glu(self.norm(self.fused(x))))
        y = self.gain * x * x.pow(2).mean(-1, keepdim=True).add(1e-6).rsqrt()
        return self.out(x + self.down(F.silu(self.gate(y)) * self.up(y)))
