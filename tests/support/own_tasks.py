"""Models, data and objectives as users write them, for tasks other than plain classification."""

from collections import namedtuple

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import Dataset, TensorDataset

import prunetune

Both = namedtuple("Both", "logits total")


def mlp(inputs, outputs, last=None):
    hidden = [nn.Linear(inputs, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 24), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(24, outputs), *([getattr(nn, last)()] if last else []))


def squeezed(inputs):
    return nn.Sequential(*mlp(inputs, 1), nn.Flatten(0))


class Fusion(nn.Module):
    """The class needs both the picture and the word."""

    def __init__(self, lazy=False):
        super().__init__()
        self.conv, self.norm, self.words = nn.Conv2d(1, 12, 3), nn.BatchNorm2d(12), nn.Embedding(2, 4)
        self.fc1 = nn.LazyLinear(48) if lazy else nn.Linear(16, 48)
        self.act1, self.fc2, self.act2, self.out = nn.ReLU(), nn.Linear(48, 32), nn.ReLU(), nn.Linear(32, 4)

    def forward(self, picture, word):
        x = torch.cat([self.norm(self.conv(picture)).relu().mean((2, 3)), self.words(word)], dim=1)
        return self.out(self.act2(self.fc2(self.act1(self.fc1(x)))))


class PackedFusion(Fusion):
    def forward(self, batch):
        return super().forward(**batch)


class CountingFusion(Fusion):
    """Only torch.export's strict tracer sees that len(picture) is the batch size."""

    def forward(self, picture, word):
        return super().forward(picture.view(len(picture), 1, 5, 5), word)


def fusion_arrays(count=400):
    generator = torch.Generator().manual_seed(0)
    bright, word = torch.randint(2, (2, count), generator=generator)
    return (
        torch.randn(count, 1, 5, 5, generator=generator) + 2 * bright.view(-1, 1, 1, 1),
        word,
        2 * bright + word,
    )


def fusion_data(form):
    pictures, words, labels = fusion_arrays()
    if form == "flat":
        return TensorDataset(pictures, words, labels)
    samples = {
        "tuple": lambda picture, word, label: ((picture, word), label),
        "dict": lambda picture, word, label: ({"word": word, "picture": picture}, label),
        "one dict": lambda picture, word, label: {
            "picture": picture,
            "word": int(word),
            "labels": int(label),
        },
    }
    return Listed(map(samples[form], pictures, words, labels))


class Listed(Dataset):
    def __init__(self, samples):
        self.samples = list(samples)

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, row):
        return self.samples[row]


class Mirrored(Listed):
    """Each picture's mask is where it is bright. A random flip moves both."""

    def __getitem__(self, row):
        picture = self.samples[row].flip(2) if torch.rand(()) < 0.5 else self.samples[row]
        return picture, (picture[0] > 0).long()


def mirrored_data():
    return Mirrored(torch.randn(120, 1, 8, 8, generator=torch.Generator().manual_seed(0)))


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.sign, self.total = nn.Sequential(*mlp(6, 1)[:-1]), nn.Linear(24, 2), nn.Linear(24, 1)

    def forward(self, x):
        x = self.body(x)
        return Both(self.sign(x), self.total(x)[:, 0])


def two_targets():
    x = torch.randn(400, 6, generator=torch.Generator().manual_seed(0))
    return Listed((row, {"sign": int(row[0] > 0), "total": row.sum()}) for row in x)


class Joint(prunetune.Objective):
    metric, higher_is_better = "joint error", False

    def loss(self, outputs, targets):
        return F.cross_entropy(outputs.logits, targets["sign"]) + F.mse_loss(outputs.total, targets["total"])

    def score(self, predictions, targets):
        logits, total = predictions
        return (logits.argmax(dim=1) != targets["sign"]).float().mean() + (
            total - targets["total"]
        ).abs().mean()


class Spelling(prunetune.Objective):
    """PyTorch's CTC loss has only a first derivative."""

    metric, higher_is_better, outputs = "CTC", False, 33

    def loss(self, outputs, labels):
        steps, ones = outputs.view(-1, 3, 11).log_softmax(dim=2).transpose(0, 1), torch.ones_like(labels)
        return F.ctc_loss(steps, labels[:, None] + 1, 3 * ones, ones)

    score = loss
