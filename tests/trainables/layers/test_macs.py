"""The count of MACs, against closed forms and a count by hand."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torchvision.ops import DeformConv2d

import prunetune
from tests.support import own_models
from tests.support.hand_count import macs_by_hand
from trainables.layers.counting import MacCounter, count_macs

X = torch.randn(24, 1, 8, 8, generator=torch.Generator().manual_seed(0))


@given(
    st.sampled_from([("RNN", 1), ("GRU", 3), ("LSTM", 4)]),
    st.integers(1, 2),
    st.integers(1, 2),
    st.booleans(),
)
def test_a_recurrent_layer_counts_each_gate_at_each_step(kind, layers, directions, bias):
    (name, gates), steps = kind, 5
    rnn = getattr(nn, name)(6, 7, layers, bias=bias, batch_first=True, bidirectional=directions == 2)
    inputs = [6, 7 * directions][:layers]
    assert count_macs(rnn, torch.randn(3, steps, 6)) == steps * directions * sum(
        gates * 7 * (n + 7) for n in inputs
    )


def test_training_an_lstm_counts_its_backward_pass():
    with MacCounter() as counter:
        nn.LSTM(6, 7)(torch.randn(5, 1, 6))[0].sum().backward()
    assert counter.macs == 3 * 5 * 4 * 7 * (6 + 7)


def test_products_that_torch_has_no_formula_for():
    with MacCounter() as counter:
        nn.Bilinear(2, 3, 4)(torch.ones(5, 2), torch.ones(5, 3))
        torch.ones(2, 3) @ torch.ones(3) @ torch.ones(2)
    assert (counter.macs, counter.uncounted) == (5 * 24 + 6 + 2, set())


class TimeFirst(nn.Module):
    """Its layer sees the batch on the second axis, and another's weight is used without calling it."""

    def __init__(self):
        super().__init__()
        self.step, self.out = nn.Linear(32, 16), nn.Linear(16, 10)

    def forward(self, x):
        x = self.step(x.view(-1, 2, 32).transpose(0, 1)).relu().mean(dim=0)
        return nn.functional.linear(x, self.out.weight)


@pytest.mark.parametrize("method", ["magnitude", "koopman"])
@pytest.mark.parametrize("build", [own_models.Recurrent, own_models.Volumes, TimeFirst])
def test_a_mask_meets_its_budget_of_macs_by_hand(build, method):
    dense = build()
    small = prunetune.prune(dense, method, 0.3, X, size="macs", finetune=1)
    assert 0.28 < macs_by_hand(small, X[:1], masked=True) / macs_by_hand(dense, X[:1]) <= 0.3
    assert count_macs(small, X, masked=True) == macs_by_hand(small, X[:1], masked=True)


class Deforming(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.hidden, self.out = DeformConv2d(1, 2, 1), nn.Linear(128, 16), nn.Linear(16, 3)

    def forward(self, x):
        return self.out(self.hidden(self.conv(x, x.repeat(1, 2, 1, 1)).flatten(1)).relu())


def test_a_size_that_cannot_be_counted_is_an_error_and_a_note_where_it_is_no_budget():
    with pytest.raises(prunetune.InputError, match=r"cannot be counted: .*torchvision::deform_conv2d"):
        prunetune.prune(Deforming(), "l1", 0.5, X, size="macs")
    with pytest.warns(UserWarning) as notes:
        prunetune.prune(Deforming(), "l1", 0.5, X)
    assert "leave out torchvision::deform_conv2d" in str(notes[0].message)
    assert "conv.weight in DeformConv2d" in str(notes[1].message)
