"""A network as you would write it. Nothing in it knows of prunetune."""

from torch import nn
from torch.nn import functional


class Net(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.stem = nn.Conv2d(1, width, 3, padding=1)
        self.inner = nn.Conv2d(width, width, 3, padding=1)
        self.hidden = nn.Linear(4 * width, 64)
        self.out = nn.Linear(64, 10)

    def forward(self, x):
        x = functional.relu(self.stem(x))
        x = functional.max_pool2d(functional.relu(x + self.inner(x)), 4)
        return self.out(functional.relu(self.hidden(x.view(len(x), -1))))
