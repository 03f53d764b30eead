"""The factors against independent answers, and the allocation against all that it could have chosen."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from torch import nn

from tests.support.recovery_models import calibrated, drawn, images, network, task_of
from trainables.layers.factors import Split, forms_of, kernel_of, split_of, weights_a_rank
from trainables.recovery.allocation.probe import Change, Probe
from trainables.recovery.allocation.ranks import cheapest
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import weights_of
from trainables.recovery.judging import Judge, LastFits
from trainables.recovery.low_rank.decomposition import CalibratedSvd, Svd
from trainables.recovery.low_rank.placing import place
from trainables.recovery.low_rank.rank_errors import rank_errors

CHANNELS, UNITS, KERNEL = 4, 6, (3, 3)


def covariance(size, seed):
    values = drawn(size, 2 * size, seed=seed).double() * torch.linspace(0.1, 2, size)[:, None]
    return values @ values.T / size


def problem(gram, sensitivity=None):
    root = torch.linalg.cholesky(covariance(UNITS, 1) if sensitivity is None else sensitivity)[None]
    weights, zeros = drawn(1, len(gram), UNITS, seed=2).double(), torch.zeros(1, len(gram)).double()
    return LayerError(gram[None], zeros, zeros[None], weights, root, root.square().sum(dim=2)[:, None])


def error_by_hand(layer, product):
    change = layer.weights[0] - product.double()
    return torch.trace(change.T @ layer.gram[0] @ change @ layer.root[0] @ layer.root[0].T)


@st.composite
def convolutions(draw):
    axes = draw(st.integers(1, 3))
    kernel, dilation = (draw(st.tuples(*[st.integers(1, most)] * axes)) for most in (3, 2))
    padding = draw(st.sampled_from(["same", "valid"]) | st.tuples(*[st.integers(0, 2)] * axes))
    stride = 1 if padding == "same" else draw(st.tuples(*[st.integers(1, 3)] * axes))
    mode = draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"]))
    kind = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[axes - 1]
    return kind(3, 4, kernel, stride, padding, dilation, bias=draw(st.booleans()), padding_mode=mode)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(convolutions() | st.just(nn.Linear(7, 4)))
def test_at_full_rank_every_form_computes_what_the_layer_does(layer):
    x = drawn(2, 3, *[7] * (len(kernel_of(layer)) or 1))
    for form in forms_of(layer):
        model, split = nn.Sequential(layer), Split(form, min(weights_a_rank(layer, form)))
        place(model, "0", split, Svd(weights_of(layer)[0], kernel_of(layer), form).factors(split.rank))
        torch.testing.assert_close(model(x), layer(x), atol=1e-4, rtol=0)
        assert split_of(model[0]) == split and {type(each) for each in model[0]} == {type(layer)}
        assert [each.weight.numel() for each in model[0]] == [
            split.rank * n for n in weights_a_rank(layer, form)
        ]


@pytest.mark.parametrize("rank", [1, 3, 5])
def test_with_one_offset_the_factors_are_the_whitened_svd(rank):
    layer = problem(covariance(CHANNELS * 9, 0))
    h, g = sqrtm(layer.gram[0].numpy()), sqrtm((layer.root[0] @ layer.root[0].T).numpy())
    left, values, right = np.linalg.svd(h @ layer.weights[0].numpy() @ g, full_matrices=False)
    wanted = np.linalg.inv(h) @ (left[:, :rank] * values[:rank]) @ right[:rank] @ np.linalg.inv(g)
    svd = CalibratedSvd(layer, KERNEL, form=2)
    np.testing.assert_allclose(svd.factors(rank).product, wanted, atol=1e-3)
    assert [float(svd.errors[rank]), svd.error_at(rank)] == pytest.approx(
        [(values[rank:] ** 2).sum()] * 2, 1e-3
    )


def test_where_the_columns_of_a_patch_are_independent_the_split_kernel_is_the_whitened_svd_too():
    vertical, rank = covariance(3 * CHANNELS, 0), 4  # Its rows are (row of the kernel, channel).
    gram = torch.einsum("aibj,tu->atibuj", vertical.view(3, CHANNELS, 3, CHANNELS), torch.eye(3).double())
    layer = problem(gram.reshape(9 * CHANNELS, -1))
    by_column = (layer.weights[0] @ layer.root[0]).view(3, 3, CHANNELS, UNITS).transpose(1, 2).reshape(12, -1)
    values = np.linalg.svd(sqrtm(vertical.numpy()) @ by_column.numpy(), compute_uv=False)
    found = error_by_hand(layer, CalibratedSvd(layer, KERNEL, form=1).factors(rank).product)
    assert float(found) == pytest.approx((values[rank:] ** 2).sum(), 1e-3)


@pytest.mark.parametrize(("form", "taps", "rank"), [(0, 1, 2), (1, 3, 5)])
def test_under_any_covariance_the_factors_come_near_to_what_an_optimiser_finds(form, taps, rank):
    layer = problem(covariance(CHANNELS * 9, 0))
    first = drawn(taps, CHANNELS, rank, seed=3).double().requires_grad_()
    second = drawn(9 // taps, rank, UNITS, seed=4).double().requires_grad_()
    optimiser = torch.optim.LBFGS([first, second], max_iter=300, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (error := error_by_hand(layer, torch.einsum("air,tro->atio", first, second).flatten(0, 2))).backward()
        return error.detach()

    optimiser.step(loss)
    svd = CalibratedSvd(layer, KERNEL, form)
    found = float(error_by_hand(layer, svd.factors(rank).product))
    assert found < 1.05 * float(loss()) and found < 0.99 * svd.error_at(rank)


@pytest.mark.parametrize("form", [0, 1, 2])
def test_dead_inputs_and_weights_of_zero_give_finite_factors(form):
    dead = problem(covariance(CHANNELS * 9, 0) * (torch.arange(CHANNELS * 9) % CHANNELS > 1).double().diag())
    for layer in (dead, dead.of_the_rest(0 * dead.weights, None, None), problem(1e-25 * dead.gram[0])):
        assert all(each.isfinite().all() for each in CalibratedSvd(layer, KERNEL, form).factors(3))


def test_a_layer_that_has_lost_units_keeps_their_part_of_h_and_g():
    layer = problem(covariance(8, 0), sensitivity := covariance(UNITS, 5))
    inputs, units = torch.tensor([1, 4, 6]), torch.tensor([True, False, True, True, False, True])
    left = layer.of_the_rest(weights := drawn(1, 3, 4).double(), inputs, units)
    torch.testing.assert_close(left.gram[0], layer.gram[0][inputs][:, inputs])
    torch.testing.assert_close(
        left.scaled @ left.scaled.mT, weights @ sensitivity[units][:, units] @ weights.mT
    )


@given(st.integers(0, 10_000), st.floats(0.05, 1))
def test_one_price_saves_enough_and_loses_at_most_one_layers_step_more_than_the_best(seed, share):
    draw = np.random.default_rng(seed)
    saved, lost = (np.cumsum(draw.integers(1, 30, (4, 5)) * (np.arange(5) > 0), axis=1) ** n for n in (1, 2))
    rows, needed = np.arange(4), math.ceil(share * saved[:, -1].sum())
    every = np.array([*itertools.product(range(5), repeat=4)])
    best = lost[rows, every].sum(axis=1)[saved[rows, every].sum(axis=1) >= needed].min()
    columns = cheapest(saved.astype(float), lost.astype(float), needed)
    spare = saved[rows, columns].sum() - needed
    assert spare >= 0 and best <= lost[rows, columns].sum() <= best + lost[rows, columns].max()
    assert (np.diff(saved, axis=1)[rows, columns - 1] > spare)[columns > 0].all()  # No rank could rise.


@torch.no_grad()
def test_the_errors_are_near_those_that_factors_really_cause_on_other_samples():
    model, unseen = network("residual"), images(2000, seed=1)
    with calibrated(model, images(1024)) as (task, calibration):
        errors = rank_errors(model, calibration, task)
        for name, form, rank in [("inner.0", 1, 3), ("outer.0", 2, 4), ("outer.0", 0, 2), ("head.2", 0, 2)]:
            changed, layer = network("residual"), LayerError.of(name, calibration)
            factors = CalibratedSvd(layer, kernel_of(model.get_submodule(name)), form).factors(rank)
            place(
                changed,
                name,
                Split(form, rank),
                factors,
                (layer.mean @ (layer.weights - factors.product))[0, 0],
            )
            found = float(task.objective.divergence(changed(unseen), model(unseen), 1.0))
            assert 0.4 < errors[name][form][rank] / found < 2.5, name


@torch.no_grad()
def test_a_probe_of_a_confident_classifier_does_not_hang_on_its_few_unsure_samples():
    torch.manual_seed(0)
    model, logs = nn.Sequential(nn.Linear(10, 10, bias=False), nn.Identity()), []
    model[0].weight.copy_(torch.eye(10))
    change = {"0": Change(torch.eye(10)[None] + 0.05 * drawn(1, 10, 10), torch.zeros(1))}
    for seed in range(12):
        logits = (10 + 3 * drawn(128, 1, seed=seed)) * torch.eye(10).repeat(13, 1)[:128] + drawn(
            128, 10, seed=seed
        )
        with calibrated(model, logits) as (task, calibration):
            logs.append(math.log(Probe(model, calibration, task, tries=100).error_with(change)))
    assert np.std(logs) < 0.25


@torch.no_grad()
@pytest.mark.parametrize(("harmful", "undone"), [(0, 0), (2, 2), (3, 4), (10, 4)])
def test_the_last_fits_are_undone_as_far_as_that_helps(harmful, undone):
    def build():
        model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(10)))
        for layer in model:
            layer.load_state_dict({"weight": torch.eye(4), "bias": torch.zeros(4)})
        return model

    model, last = build(), LastFits(Judge(task_of(build(), drawn(64, 4), task="regression"), 0, build))
    for layer in model:  # Each fit takes back this error, and a harmful one leaves a far larger one.
        layer.bias.add_(1e-3)
    for number, layer in enumerate(model):
        last.before_fitting(layer.bias)
        layer.bias.add_(1 if number >= 10 - harmful else -1e-3)
    fitted = [layer.bias.clone() for layer in model]
    last.undo_if_better(model)
    assert [not torch.equal(a.bias, b) for a, b in zip(model, fitted, strict=True)] == [
        n >= 10 - undone for n in range(10)
    ]
