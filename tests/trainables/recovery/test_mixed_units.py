"""Under a LayerNorm, the error of a cut includes what it does to the units that stay."""

import copy

import torch
from torch import nn

from tests.support.recovery_models import calibrated
from trainables.recovery.allocation.unit_curves import unit_errors


class Stream(nn.Module):
    """`back` both reads the stream and adds to it."""

    def __init__(self):
        super().__init__()
        self.first, self.norm = nn.Linear(8, 16), nn.LayerNorm(16)
        self.back, self.out = nn.Linear(16, 16), nn.Linear(16, 4)

    def forward(self, x):
        x = self.norm(self.first(x))
        return self.out(x + self.back(x).tanh())


def test_a_large_constant_channel_is_dear_although_its_readers_could_do_without_it():
    torch.manual_seed(0)
    plain, x = Stream().eval(), torch.randn(256, 8)
    loud = copy.deepcopy(plain)
    with torch.no_grad():
        loud.first.weight[0], loud.first.bias[0] = 0, 20

    def error_of_the_first_unit(model):
        with calibrated(model, (x, model(x).detach()), task="regression") as (task, calibration):
            return unit_errors(model, task.groups, [torch.arange(16)], calibration, task)[0][0]

    assert error_of_the_first_unit(loud) > 10 * error_of_the_first_unit(plain)
