"""The obs order, the errors along an order and the allocation, against brute force."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import prunetune
from tests.support.recovery_models import NETWORKS, calibrated, drawn, images, network, task_of
from trainables.recovery.allocation.surgeon import RIDGE_SHARE, surgeon_order
from trainables.recovery.allocation.unit_curves import unit_columns, unit_errors
from trainables.recovery.allocation.weight_scores import surgeon_scores
from trainables.recovery.allocation.widths import allocate
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import as_matrix
from trainables.surgery.ordering import first


def least_error(layer, gone, ridge_share=1):
    """Of a regression of the outputs on the inputs that stay, solved afresh. And its weights."""
    roots = torch.linalg.cholesky(layer.gram + torch.diag_embed(ridge_share * layer.ridge)).mT
    rows = roots.index_fill(2, gone, 0)
    error = (
        rows @ torch.linalg.lstsq(rows, roots @ layer.scaled, driver="gelsd").solution - roots @ layer.scaled
    )
    return float(error.square().sum()), torch.linalg.lstsq(
        rows, roots @ layer.weights, driver="gelsd"
    ).solution


@pytest.mark.parametrize("name", [name for name in NETWORKS if name != "mlp"])
def test_each_unit_of_the_obs_order_is_the_cheapest_that_is_left(name):
    model = network(name)
    with calibrated(model, images(128)) as (task, calibration):
        for group in task.groups:
            readers = [
                (LayerError.of(each.layer, calibration), unit_columns(model, each))
                for each in group.consumers
            ]

            def error(units, readers=readers):
                return sum(
                    least_error(layer, columns[units].flatten(), RIDGE_SHARE)[0] for layer, columns in readers
                )

            order = []
            while left := set(range(group.width)) - set(order):
                order.append(min(left, key=lambda unit, order=order: error([*order, unit])))
            assert surgeon_order(model, group, calibration).tolist() == order


@pytest.mark.parametrize("name", ["residual", "grouped"])
def test_one_factor_gives_the_error_and_the_weights_at_every_width(name):
    model = network(name)
    with calibrated(model, images(128)) as (task, calibration):
        piece = task.groups[0].consumers[0]
        layer, columns = LayerError.of(piece.layer, calibration), unit_columns(model, piece).flip(0).flatten()
    removal = layer.removing(columns)
    for count in (1, 9, len(columns) - 1):
        error, weights = least_error(layer, columns[:count])
        assert float(removal.errors()[:count].sum()) == pytest.approx(error)
        torch.testing.assert_close(removal.weights_without(count), weights)


def test_the_masks_score_is_the_squared_weight_over_the_factors_diagonal():
    model = network("residual")
    with calibrated(model, images(128)) as (_, calibration):
        layer, scores = LayerError.of("inner.0", calibration), surgeon_scores(model, "inner.0", calibration)
    upper = torch.linalg.cholesky(torch.linalg.inv(layer.gram[0] + layer.ridge[0].diag()), upper=True)
    wanted = layer.weights.square() * layer.sensitivity / upper.diagonal()[:, None].square()
    torch.testing.assert_close(as_matrix(model.inner[0], scores), wanted)


@pytest.mark.filterwarnings("ignore")
def test_errors_are_on_the_scale_of_the_outputs_real_change():
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 1)), 3 * drawn(4000, 6)
    with calibrated(model, x, task="regression", calibration=4000) as (task, calibration), torch.no_grad():
        errors = unit_errors(model, task.groups, [torch.arange(24)], calibration, task)[0]
        rows = torch.cat([model[:2](x)[:, 12:], torch.ones(4000, 1)], dim=1)
        left = rows @ torch.linalg.lstsq(rows, model(x)).solution - model(x)
    assert float(errors[:12].sum()) == pytest.approx(float(left.square().mean() / model(x).var()), rel=0.3)


@pytest.mark.parametrize("size", ["params", "macs", "units"])
@pytest.mark.parametrize("name", NETWORKS)
def test_what_a_unit_saves_is_what_cutting_it_saves(name, size):
    task = task_of(model := network(name), images(8), size=size)
    sizer, groups = task.sizer, task.groups
    gone = torch.tensor([[number, unit] for number in range(len(groups)) for unit in (0, 1)])
    saved = sizer.cost.of_units(model, groups)(np.full(len(groups), 2))
    for number in range(len(groups)):
        after = sizer.size_without(model, groups, torch.cat([gone, torch.tensor([[number, 2]])]))
        assert saved[number] == pytest.approx(sizer.size_without(model, groups, gone) - after)


def three_layers(size):
    model = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 5), nn.Linear(5, 7), nn.Linear(7, 3))
    return model, task_of(model, drawn(8, 4), size=size)


@given(st.integers(0, 1000), st.integers(1, 14))
def test_with_rising_errors_and_equal_prices_no_other_widths_are_better(seed, count):
    model, task = three_layers("units")
    errors = {n: drawn(group.width, seed=seed + n).abs().sort().values for n, group in enumerate(task.groups)}
    order = allocate(
        model, task.groups, [torch.arange(len(each)) for each in errors.values()], errors, task.sizer.cost
    )
    splits = (each for each in itertools.product(range(6), range(5), range(7)) if sum(each) == count)
    best = min(sum(errors[n][:gone].sum() for n, gone in enumerate(split)) for split in splits)
    assert sum(errors[n][unit] for n, unit in order[:count].tolist()) == pytest.approx(best)


def test_in_parameters_it_is_near_the_best_of_all_widths():
    (model, task), ratios = three_layers("params"), []
    widths = np.array([*itertools.product(range(1, 7), range(1, 6), range(1, 8))])
    a, b, c = widths.T
    sizes = 5 * a + (a + 1) * b + (b + 1) * c + (c + 1) * 3
    for seed, count in itertools.product(range(10), (4, 8, 12)):
        errors = {n: drawn(g.width, seed=3 * seed + n).exp().sort().values for n, g in enumerate(task.groups)}
        orders = [torch.arange(group.width) for group in task.groups]
        units = first(allocate(model, task.groups, orders, errors, task.sizer.cost), count, task.groups)
        fitting = widths[sizes <= task.sizer.size_without(model, task.groups, units)]
        best = min(sum(errors[n][:-left].sum() for n, left in enumerate(each)) for each in fitting)
        ratios.append(sum(errors[n][unit] for n, unit in units.tolist()) / best)
    assert max(ratios) < 1.15 and np.mean(ratios) < 1.02


@pytest.mark.parametrize("method", ["obs", "l1"])
def test_optimal_widths_honour_round_to_and_ignore_and_keep_the_methods_order(method):
    torch.manual_seed(0)
    dense = nn.Sequential(
        *(part for n in (6, 30, 30) for part in (nn.Linear(n, 30), nn.ReLU())), nn.Linear(30, 3)
    )
    small = prunetune.prune(dense, method, 0.5, drawn(500, 6), scope="optimal", round_to=4, ignore="2")
    assert small[2].out_features == 30 and small[0].out_features % 4 == small[4].out_features % 4 == 0
    if method == "l1":
        largest = dense[0].weight.abs().sum(dim=1).topk(small[0].out_features).indices.sort().values
        assert torch.equal(small[0].weight, dense[0].weight[largest])


@pytest.mark.parametrize("method", ["l1", "magnitude"])
def test_a_branch_that_hardly_matters_loses_most(method):
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = (
                nn.Sequential(nn.Linear(20, 20), nn.ReLU(), nn.Linear(20, 3)) for _ in "ab"
            )

        def forward(self, x):
            return self.loud(x) + 0.001 * self.quiet(x)

    small = prunetune.prune(Branches(), method, 0.6, drawn(500, 20), scope="optimal")
    assert small.loud[0].weight.count_nonzero() > 3 * small.quiet[0].weight.count_nonzero()
