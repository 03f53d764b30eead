"""The rows, their sums and the solvers, against torch's own layers and `lstsq`."""

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from timm.layers import Conv2dSame, StdConv2d
from torch import nn

from tests.support.recovery_models import drawn
from trainables.outcome import Diverged
from trainables.recovery.calibration import ridge
from trainables.recovery.calibration.moments import MomentSums
from trainables.recovery.calibration.readers import Readers, as_rows, by_group, weights_of
from trainables.recovery.refit.layer_fit import solve_masked, sweep


def moments_of(x, y, weights=None):
    sums, weights = MomentSums(), torch.ones(len(x)) if weights is None else weights
    for rows in torch.arange(len(x)).split(500):
        sums.add(x[None, rows], y[None, rows], weights[rows])
    return sums.result()


def assert_rows_give_the_outputs(layer, x):
    reader = Readers(nn.Sequential(layer), x).by_name["0"]
    outputs = reader.by_position(layer(x) - layer(0 * x)).detach()
    found = reader.rows(x, torch.arange(len(outputs))).double() @ weights_of(layer)
    torch.testing.assert_close(found.float(), by_group(layer, outputs), atol=1e-4, rtol=1e-4)


@given(
    st.integers(1, 3),
    st.integers(1, 3),
    st.integers(1, 2),
    st.integers(0, 2),
    st.integers(1, 2),
    st.sampled_from([1, 2, 4]),
    st.sampled_from(["zeros", "reflect", "replicate", "circular", "transposed"]),
)
def test_rows_times_weights_are_a_convolutions_outputs(axes, kernel, stride, padding, dilation, groups, mode):
    shared = {"stride": stride, "padding": padding, "dilation": dilation, "groups": groups}
    if mode == "transposed":
        layer = getattr(nn, f"ConvTranspose{axes}d")(4, 8, kernel, output_padding=stride - 1, **shared)
    else:
        layer = getattr(nn, f"Conv{axes}d")(4, 8, kernel, padding_mode=mode, **shared)
    assert_rows_give_the_outputs(layer, drawn(2, 4, *(7, 6, 5)[:axes]))


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Linear(5, 3), (4, 7, 5)),
        (nn.Conv2d(3, 4, (2, 3), padding="same"), (2, 3, 6, 7)),
        (Conv2dSame(3, 4, 3, stride=2), (2, 3, 8, 8)),
    ],
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_rows_of_tokens_and_of_uneven_padding(layer, shape):
    assert_rows_give_the_outputs(layer, drawn(*shape))
    rows = as_rows(layer, weights_of(layer))
    assert torch.equal(rows.float(), layer.weight)


def test_a_layer_that_changes_its_weights_is_no_reader():
    readers = Readers(nn.Sequential(StdConv2d(3, 4, 3)), drawn(2, 3, 8, 8))
    assert not readers.by_name and "not that of a plain layer" in readers.obstacles["0"]


def test_the_fit_is_weighted_least_squares_though_the_inputs_are_far_from_zero():
    x, weights = drawn(2000, 400) + 300, drawn(2000, seed=1).abs() + 0.1
    y = (x - 300) @ drawn(400, 3, seed=2) + drawn(2000, 3, seed=3)
    moments = moments_of(x[:1500], y[:1500], weights[:1500])
    moments = moments.joined(moments_of(x[1500:], y[1500:], weights[1500:]))
    found = ridge.solve(moments.gram, moments.cross, torch.zeros(1, 1), torch.zeros(1, 400, 3))[0]

    roots, with_ones = weights.double().sqrt()[:, None], torch.cat([x, torch.ones(2000, 1)], dim=1).double()
    wanted = torch.linalg.lstsq(roots * with_ones, roots * y).solution
    torch.testing.assert_close(found, wanted[:-1], atol=1e-4, rtol=0)
    torch.testing.assert_close((moments.y - moments.x @ found)[0, 0], wanted[-1], atol=0.05, rtol=0)


def test_the_ridge_pulls_toward_the_start():
    x, y, start = drawn(30, 50), drawn(30, 2, seed=1), drawn(1, 50, 2, seed=2).double()
    moments = moments_of(x, y)
    found = ridge.solve(moments.gram, moments.cross, torch.full((1, 1), 0.3), start)[0]
    root = (0.3 * 30) ** 0.5
    rows = torch.cat([x - x.mean(0), root * torch.eye(50)]).double()
    wanted = torch.linalg.lstsq(rows, torch.cat([y - y.mean(0), root * start[0]])).solution
    torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)


@given(st.integers(0, 1000), st.floats(0, 1))
def test_under_a_mask_each_unit_gets_its_own_least_squares(seed, density):
    mixing = drawn(12, 12, seed=seed + 1)
    assume(torch.linalg.cond(mixing) < 300)  # Moments square it, and are summed in float32.
    x, y = drawn(200, 12, seed=seed) @ mixing + 1, drawn(200, 4, seed=seed + 2) + 2
    mask = (drawn(1, 12, 4, seed=seed + 3).sigmoid() < density).double()
    moments, no_bias = moments_of(x, y), torch.tensor([[[0.0, 1, 0, 1]]])
    pull, means = torch.full((1, 1), 1e-9), (moments.x, moments.y, no_bias)
    found = solve_masked(moments.gram, moments.cross, pull, mask.clone(), mask, means)[0]
    assert not (found * (1 - mask[0])).any()
    for unit in range(4):
        kept, has_bias = x[:, mask[0, :, unit] > 0].double(), 1 - no_bias[0, 0, unit]
        rows = torch.cat([kept, has_bias * torch.ones(200, 1)], dim=1)
        wanted = rows @ torch.linalg.lstsq(rows, y[:, unit, None].double(), driver="gelsd").solution
        fitted = x.double() @ found[:, unit]
        fitted += has_bias * (y[:, unit] - fitted).mean()
        torch.testing.assert_close(fitted, wanted[:, 0], atol=5e-3, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_under_a_mask_rounding_that_outweighs_the_ridge_gives_no_huge_weights(seed):
    """Nine distinct rows leave most directions to rounding, which makes half of them negative."""
    x, noise = drawn(9, 72, seed=seed).double(), drawn(72, 72, seed=seed + 1).double()
    gram, mask = x.T @ x / 9 + 2e-7 * (noise + noise.T), (drawn(72, 8, seed=seed + 2) > 0).double()
    weights = drawn(72, 8, seed=seed + 3).double()
    cross, pull = x.T @ x @ weights / 9, torch.full((1, 1), ridge.RIDGES[0])
    found = solve_masked(gram[None], cross[None], pull, weights[None], mask[None])[0]
    assert found.abs().max() < 2 * weights.abs().max()
    torch.testing.assert_close(x @ found, x @ weights, atol=1e-2, rtol=0)


def test_the_sweep_hands_each_masked_weight_to_the_best_fit_by_the_later_inputs():
    x, weights = drawn(600, 150).double(), drawn(150, 2, seed=1).double()
    mask = (drawn(150, 2, seed=2) > 0).double()
    found = sweep((x.T @ x)[None], torch.zeros(1, 1), weights[None], mask[None])[0]
    for j in range(149):
        weights[j + 1 :] += torch.linalg.lstsq(
            x[:, j + 1 :], x[:, j, None] * weights[j] * (1 - mask[j])
        ).solution
    torch.testing.assert_close(found, weights * mask)


@pytest.mark.parametrize("first", [ridge.RIDGES[0], ridge.USUAL_RIDGE, ridge.RIDGES[-1]])
@pytest.mark.parametrize(("noise", "lowest", "highest"), [(0, 0, 1e-5), (1, 1e-3, 0.1), (300, 10, 100)])
def test_held_out_rows_choose_a_ridge_that_suits_the_noise(first, noise, lowest, highest):
    x = drawn(400, 60)
    y = x @ drawn(60, 8, seed=1) + noise * drawn(400, 8, seed=2)
    fitted, held_out = moments_of(x[:100], y[:100]), moments_of(x[100:], y[100:])
    assert lowest <= ridge.choose_ridge(fitted, held_out, torch.zeros(1, 60, 8).double(), first) <= highest


def test_numbers_that_are_not_finite_are_an_error():
    with pytest.raises(Diverged, match="NaN or infinite"):
        ridge.factor(torch.full((1, 3, 3), torch.nan), torch.ones(1, 1))
