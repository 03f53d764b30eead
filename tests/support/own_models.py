"""Networks as users write them, for 1x8x8 images and 10 classes."""

from types import SimpleNamespace

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune


class Functional(nn.Module):
    def __init__(self, activation="relu"):
        super().__init__()
        self.activation = getattr(F, activation)
        self.a, self.b, self.c, self.out = (
            nn.Linear(64, 32),
            nn.Linear(32, 32),
            nn.Linear(32, 24),
            nn.Linear(24, 10),
        )

    def forward(self, x):
        x = x.view(x.size(0), -1)
        for layer in (self.a, self.b, self.c):
            x = self.activation(layer(x))
        return F.log_softmax(self.out(x), dim=1)


class Branching(nn.Module):
    """Residual, concatenated, in place, one reused ReLU, and a view that channels_last would break."""

    def __init__(self):
        super().__init__()
        self.stem, self.relu = nn.Conv2d(1, 12, 3, padding="same"), nn.ReLU(inplace=True)
        self.inner, self.back = nn.Conv2d(12, 12, 3, padding=1, padding_mode="reflect"), nn.Conv2d(12, 12, 1)
        self.side, self.norm = nn.Conv2d(12, 8, 1), nn.BatchNorm2d(20)
        self.fc, self.out = nn.Linear(80, 24), nn.Linear(24, 10)

    def forward(self, x):
        x = self.relu(self.stem(x))
        y = self.back(self.relu(self.inner(x)))
        y += x
        y = self.norm(torch.cat([y.relu_(), self.side(x)], dim=1))
        y = F.max_pool2d(y, 4)
        return self.out(self.relu(self.fc(y.view(y.size(0), -1))))


def separable():
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.Hardswish(inplace=True)),
        *(nn.Conv2d(16, 16, 3, 2, 1, groups=16), nn.BatchNorm2d(16), nn.ReLU6()),
        *(nn.Conv2d(16, 24, 1), nn.GroupNorm(2, 24), nn.PReLU(24)),
        *(nn.Conv2d(24, 32, 3, padding=1, groups=4), nn.BatchNorm2d(32, affine=False), nn.Hardsigmoid()),
        *(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(128, 10)),
    )


def signal():
    return nn.Sequential(
        *(
            nn.Flatten(1, 2),
            nn.Conv1d(8, 24, 3),
            nn.BatchNorm1d(24),
            nn.SiLU(inplace=True),
            nn.Conv1d(24, 16, 3),
        ),
        *(nn.Flatten(), nn.LazyLinear(24), nn.LayerNorm(24), nn.GELU(), nn.Dropout(0.1), nn.Linear(24, 10)),
    )


class Sharing(nn.Module):
    """A frozen layer, two tied ones, one that runs twice, and one that never does."""

    def __init__(self):
        super().__init__()
        self.frozen, self.free = nn.Linear(64, 40).requires_grad_(False), nn.Linear(40, 40)
        self.narrow, self.first, self.second = nn.Linear(40, 12), nn.Linear(12, 12), nn.Linear(12, 12)
        self.second.weight = self.first.weight
        self.twice, self.unused, self.out = nn.Linear(12, 12), nn.Linear(3, 3), nn.Linear(12, 10)

    def forward(self, x):
        x = self.narrow(self.free(self.frozen(x.flatten(1)).relu()).relu())
        x = x + self.second(self.first(x).relu())
        return {"logits": self.out(self.twice(self.twice(x).tanh()))}


class Transformer(nn.Module):
    """torch's own encoder layer, then attention written out by hand."""

    def __init__(self):
        super().__init__()
        self.embed, self.position = nn.Linear(8, 8), nn.Parameter(torch.zeros(1, 8, 8))
        self.encoder = nn.TransformerEncoderLayer(8, 2, 64, dropout=0, batch_first=True)
        self.q, self.k, self.v, self.proj = (nn.Linear(8, 8) for _ in range(4))
        self.mlp = nn.Sequential(nn.LayerNorm(8), nn.Linear(8, 48), nn.GELU(), nn.Linear(48, 8))
        self.head = nn.Linear(8, 10)

    def forward(self, pixel_values, labels=None):
        x = self.encoder(self.embed(pixel_values[:, 0]) + self.position)
        heads = (f(x).unflatten(2, (2, -1)).transpose(1, 2) for f in (self.q, self.k, self.v))
        x = x + self.proj(F.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2))
        return SimpleNamespace(logits=self.head((x + self.mlp(x)).mean(dim=1)))


class Padded(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.inner, self.wide = (
            nn.Conv2d(1, 4, 3),
            nn.Conv2d(4, 24, 3, padding=1),
            nn.Conv2d(24, 8, 1),
        )
        self.out = nn.Linear(8, 10)

    def forward(self, x):
        x = self.stem(x)
        return self.out((self.wide(self.inner(x).relu()) + F.pad(x, (0, 0, 0, 0, 2, 2))).mean((2, 3)))


class Halved(nn.Module):
    """Removing every second unit of `both` would work, and any other choice would not."""

    def __init__(self):
        super().__init__()
        self.both, self.left, self.right = nn.Linear(64, 16), nn.Linear(8, 10), nn.Linear(8, 10)

    def forward(self, x):
        left, right = self.both(x.flatten(1)).chunk(2, dim=1)
        return self.left(left) * self.right(right)


def words(vocabulary=17):
    return nn.Sequential(
        nn.Embedding(vocabulary, 4), nn.Flatten(), nn.Linear(256, 16), nn.ReLU(), nn.Linear(16, 10)
    )


class Fussy(nn.Sequential):
    """It fails in fine-tuning, and at no earlier step."""

    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, 10))

    def forward(self, x):
        if torch.is_grad_enabled() and self[1].out_features < 16:
            raise ValueError("too narrow")
        return super().forward(x)


class Volumes(nn.Module):
    """3D and transposed convolutions: plain, grouped and depthwise, and one told its output's size."""

    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv3d(1, 12, 2), nn.BatchNorm3d(12)
        self.up, self.grouped = nn.ConvTranspose3d(12, 16, 2, 2), nn.ConvTranspose2d(16, 24, 2, groups=2)
        self.depthwise, self.sync = nn.ConvTranspose2d(24, 24, 1, groups=24), nn.SyncBatchNorm(24)
        self.line, self.out = nn.ConvTranspose1d(24, 20, 3), nn.Linear(20, 10)

    def forward(self, x):
        x = self.norm(self.conv(x.reshape(-1, 1, 4, 4, 4))).relu()
        x = self.up(x, (7, 7, 7)).relu().mean(dim=2)
        x = self.sync(self.depthwise(self.grouped(x))).relu().amax(dim=3)
        return self.out(self.line(x).relu().mean(dim=2))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.gru = nn.LSTM(8, 4, batch_first=True, bidirectional=True), nn.GRU(8, 6, 2)
        self.cell, self.a, self.b = nn.LSTMCell(6, 6), nn.Linear(6, 64), nn.Linear(64, 32)
        self.out = nn.Linear(32, 10)

    def forward(self, x):
        x = self.gru(self.lstm(x[:, 0])[0].transpose(0, 1))[0][-1]
        return self.out(self.b(self.a(self.cell(x)[0]).relu()).relu())


class Remembering(nn.Linear):
    def forward(self, x):
        self.features = super().forward(x)
        return self.features


def computed():
    """Each of PyTorch's computed weights, a kept activation, and two norms that are not BatchNorm."""
    from torchvision.ops import FrozenBatchNorm2d

    return nn.Sequential(
        *(nn.utils.spectral_norm(nn.Conv2d(1, 12, 3)), FrozenBatchNorm2d(12), nn.ReLU()),
        *(parametrizations.weight_norm(nn.Conv2d(12, 8, 3)), nn.Flatten()),
        *(prune.l1_unstructured(nn.Linear(128, 32), "weight", 0.1), nn.RMSNorm(32), nn.ReLU()),
        *(Remembering(32, 24), nn.ReLU(), parametrizations.spectral_norm(nn.Linear(24, 10))),
    )
