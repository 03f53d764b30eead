import itertools
import math

import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import CNN, make_task
from trainables.dense import DenseRun
from trainables.methods.spline import partition_lines, removal_order


def brute_force_order(w, b, rho):
    def redundancy(pair):
        i, j = pair
        cosine = sum(x * y for x, y in zip(w[i], w[j], strict=True)) / (math.hypot(*w[i]) * math.hypot(*w[j]))
        return 1 - abs(cosine) + rho * abs(b[i] - b[j])

    alive, order = list(range(len(w))), []
    while len(alive) > 1:
        weaker = min(min(itertools.combinations(alive, 2), key=redundancy), key=lambda k: math.hypot(*w[k]))
        alive.remove(weaker)
        order.append(weaker)
    return order + alive


@given(st.integers(1, 24), st.integers(2, 6), st.floats(0, 2), st.integers(0, 999))
def test_the_order_is_that_of_a_fresh_search_for_each_removal(units, inputs, rho, seed):
    chance = torch.Generator().manual_seed(seed)
    w, b = torch.randn(units, inputs + 1, generator=chance, dtype=torch.float64).split([inputs, 1], dim=1)
    assert removal_order(w, b, rho).tolist() == brute_force_order(w.tolist(), b.flatten().tolist(), rho)


def test_rho_decides_between_a_parallel_line_and_a_near_one():
    w = torch.tensor([[2.0, 0], [-1, 0], [1.5, 0.5]], dtype=torch.float64)
    b = torch.tensor([[0.0], [5], [0]], dtype=torch.float64)
    assert removal_order(w, b, rho=0)[0] == 1
    assert removal_order(w, b, rho=1)[0] == 2


def test_a_unit_without_weights_goes_first():
    w = torch.tensor([[1.0, 0], [0, 0], [0, 1]], dtype=torch.float64)
    assert removal_order(w, torch.zeros(3, 1, dtype=torch.float64), rho=0.05)[0] == 1


@torch.no_grad()
def test_folded_lines_give_the_pre_activations_and_coupled_rows_are_joined():
    task = make_task(model=CNN)
    model, x = DenseRun(0).final(task).model.eval(), task.data.example()
    group = task.groups[0]
    assert group.producers == ("stem.0", "stage1.0.branch.3")
    w, b = partition_lines(model, group, task.norm_after)
    assert (w.shape, b.shape) == ((4, 9 + 36), (4, 2))
    folded = torch.conv2d(x.double(), w[:, :9].reshape(4, 1, 3, 3), b[:, 0], padding=1)
    torch.testing.assert_close(folded.float(), model.stem[:2](x))
