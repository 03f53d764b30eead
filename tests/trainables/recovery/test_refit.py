"""Refitting whole networks, through `prunetune.prune`."""

import warnings
from itertools import pairwise

import pytest
import torch
from torch import nn

import prunetune
from tests.support.recovery_models import (
    NETWORKS,
    calibrated,
    drawn,
    duplicate_half_of_the_units,
    images,
    network,
    relative_error,
    task_of,
)
from trainables.layers.finding import batch_norms
from trainables.layers.tracing import input_of
from trainables.recovery.calibration import readers
from trainables.recovery.calibration.layer_rows import LayerRows
from trainables.recovery.calibration.readers import Readers
from trainables.recovery.refit import network as refitting

UNSEEN = images(256, seed=1)
PAPERS = {"l1": "layer", "magnitude": "global"}  # Each method's own scope.


def mlp(*widths):
    torch.manual_seed(0)
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


@pytest.mark.parametrize("name", NETWORKS)
def test_duplicated_units_go_without_changing_the_function(name):
    dense = network(name)
    duplicate_half_of_the_units(dense, task_of(dense, images(8)).groups)
    small = prunetune.prune(dense, "obs", 0.5, images(1024), size="units")
    assert relative_error(small, dense, UNSEEN) < 1e-3
    unmended = prunetune.prune(dense, "obs", 0.5, images(1024), size="units", refit=False)
    assert relative_error(unmended, dense, UNSEEN) > 0.1


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("method", ["l1", "magnitude"])
def test_a_refit_lowers_the_error_on_unseen_inputs_and_keeps_the_size(name, method):
    dense = network(name)
    with warnings.catch_warnings(action="error"):
        plain, refitted = (
            prunetune.prune(dense, method, 0.6, images(512), refit=on, scope=PAPERS[method])
            for on in (False, True)
        )
    assert relative_error(refitted, dense, UNSEEN) < 0.95 * relative_error(plain, dense, UNSEEN)
    for before, after in zip(plain.parameters(), refitted.parameters(), strict=True):
        assert torch.equal(before == 0, after == 0)


@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_the_last_layer_is_the_least_squares_fit_on_what_the_pruned_layers_give():
    """With one output, every row has the same gradient, and so the same weight."""
    dense, x = mlp(6, 24, 12, 1), drawn(4000, 6)
    small = prunetune.prune(dense, "l1", 0.4, x, task="regression", refit=True, calibration=4000)
    rows = torch.cat([small[:-1](x), torch.ones(len(x), 1)], dim=1).double()
    best = rows @ torch.linalg.lstsq(rows, dense(x).double()).solution
    assert (small(x) - dense(x)).norm() <= 1.02 * (best - dense(x)).norm()


class Sum(nn.Module):
    def __init__(self):
        super().__init__()
        self.narrow, self.wide = mlp(6, 8, 1), mlp(6, 40, 1)
        self.wide[2].weight.data *= 0.1

    def forward(self, x):
        return 3 * self.wide(x) + self.narrow(x)


def least_error_of_the_wide_branch(small, dense, x):
    rows = torch.cat([small.wide[:-1](x), torch.ones(len(x), 1)], dim=1).double()
    wanted = (dense(x) - small.narrow(x)).double()
    return (rows @ torch.linalg.lstsq(rows, wanted).solution - wanted).norm()


@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_a_branch_is_fitted_to_the_sum_less_the_pruned_shortcut():
    dense, x = Sum(), drawn(4000, 6)
    small = prunetune.prune(dense, "l1", 0.4, x, task="regression", scope="layer", calibration=4000)
    least = least_error_of_the_wide_branch(small, dense, x)
    assert (small(x) - dense(x)).norm() <= 1.05 * least < 0.5 * (small.narrow(x) - dense.narrow(x)).norm()


@pytest.mark.filterwarnings("error:not refitted")
@torch.no_grad()
def test_the_branch_that_took_the_sum_keeps_it_when_pruning_makes_it_the_narrower():
    dense, x = Sum(), drawn(4000, 6)
    small = prunetune.prune(
        dense, "l1", 0.25, x, task="regression", refit=True, calibration=4000, ignore="narrow"
    )
    assert small.wide[2].in_features < small.narrow[2].in_features
    assert (small(x) - dense(x)).norm() <= 1.05 * least_error_of_the_wide_branch(small, dense, x)


def test_the_branch_with_more_inputs_runs_last_and_takes_the_sum():
    dense = network("residual")
    found = Readers(dense, images(4)).by_name
    assert list(found) == ["stem.0", "inner.0", "shortcut.0", "outer.0", "head.2"]
    assert [name for name, reader in found.items() if reader.shortcut] == ["outer.0"]
    norm = dense.outer[1]
    torch.testing.assert_close(found["outer.0"].slope, norm.weight / (norm.running_var + norm.eps).sqrt())


def test_batch_norm_has_the_statistics_of_its_new_inputs():
    small = prunetune.prune(network("residual"), "obs", 0.3, images(512))
    for norm in batch_norms(small).values():
        variance, mean = torch.var_mean(input_of(norm, small, images(2048, seed=1)), dim=(0, 2, 3))
        assert ((norm.running_mean - mean).abs() < 0.1 * variance.sqrt()).all()
        torch.testing.assert_close(norm.running_var, variance, rtol=0.15, atol=0)


@pytest.mark.parametrize("kind", ["structured", "mask"])
@pytest.mark.parametrize(
    "data",
    [images(2), images(9), images(1).expand(64, -1, -1, -1), torch.zeros(64, 2, 6, 6), images(64) * 1e-20],
    ids=["two", "nine", "all alike", "zeros", "tiny"],
)
@pytest.mark.parametrize("name", ["mlp", "residual"])
def test_few_singular_or_dead_rows_give_a_sound_model(name, data, kind):
    dense = network(name)
    with warnings.catch_warnings(action="ignore"):
        small = prunetune.prune(dense, "obs", 0.5, data.clone(), kind=kind)
    assert all(each.isfinite().all() for each in small.state_dict().values())
    with torch.no_grad():
        assert small(UNSEEN).abs().max() < 5 * dense(UNSEEN).abs().max()


def test_one_calibration_sample_is_enough_to_run():
    dense = network("residual")
    assert relative_error(prunetune.prune(dense, "obs", 0.9, images(64), calibration=1), dense, UNSEEN) < 2


def test_dead_units_go_first():
    dense = nn.Sequential(nn.Linear(6, 12), nn.ReLU(), nn.Linear(12, 3))
    dense[0].bias.data[::2], dense[2].weight.data[:, ::2] = -100, 50
    small = prunetune.prune(dense, "obs", 0.5, drawn(500, 6), size="units")
    assert relative_error(small, dense, drawn(100, 6, seed=1)) < 1e-4


def test_batches_that_wait_on_disk_give_the_same_model(monkeypatch):
    def pruned():
        return prunetune.prune(network("residual"), "l1", 0.5, images(600), refit=True).state_dict()

    in_memory = pruned()
    monkeypatch.setattr(refitting, "MOST_BYTES_HELD", 0)
    torch.testing.assert_close(pruned(), in_memory, atol=0, rtol=0)


class Moody(nn.Module):
    """What it does depends on the batch, in a way that a recording must notice."""

    def __init__(self, how):
        super().__init__()
        self.how, self.first, self.second = how, mlp(6, 16, 8), mlp(8, 16, 3)

    def forward(self, x):
        sign = {
            "branch": lambda: 1 if x[0, 0] > 0 else -1,
            "numpy": lambda: torch.from_numpy(x.detach().numpy()[:, :1].copy()).sign(),
            "count": lambda: (-1) ** len(x[x[:, 0] > 0]),
        }[self.how]()
        return self.second(self.first(x) * sign)


@pytest.mark.parametrize("how", ["branch", "numpy", "count"])
def test_code_that_depends_on_the_batch_is_followed(how, tmp_path):
    dense = Moody(how)
    with calibrated(dense, drawn(2000, 6), calibration=2000) as (_, calibration), torch.no_grad():
        samples = calibration.samples(dense)
        walking = refitting.Walk(dense, samples, tmp_path)
        for layer in ("first.2", "second.0"):
            for batch, rows in calibration.rows(layer):
                wanted = input_of(dense.get_submodule(layer), dense, samples[batch])
                assert torch.equal(walking.arrive(batch, layer).x, wanted)
                torch.testing.assert_close(rows["targets"], dense.get_submodule(layer)(wanted))


class Twice(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.shared, self.rest = nn.Linear(6, 12), nn.Linear(12, 12), mlp(12, 12, 3)

    def forward(self, x):
        return self.rest(self.shared(self.shared(self.first(x).relu()).relu()).relu())


@pytest.mark.parametrize("method", ["l1", "magnitude"])
@pytest.mark.parametrize("obstacle", ["several places", "frozen", "over 11 inputs"])
def test_what_cannot_be_refitted_keeps_its_weights_and_is_named(method, obstacle, monkeypatch):
    dense, name = (Twice(), "shared") if obstacle == "several places" else (mlp(6, 40, 8, 3), "2")
    dense.get_submodule(name).requires_grad_(obstacle != "frozen")
    if obstacle == "over 11 inputs":
        monkeypatch.setattr(readers, "MOST_INPUTS", 11)
    plain = prunetune.prune(dense, method, 0.6, drawn(300, 6), refit=False)
    with pytest.warns(UserWarning, match=rf"not refitted: {name} \(.*{obstacle}"):
        small = prunetune.prune(dense, method, 0.6, drawn(300, 6), scope=PAPERS[method])
    assert torch.equal(small.get_submodule(name).weight, plain.get_submodule(name).weight)
    assert relative_error(small, dense, drawn(300, 6, seed=1)) < relative_error(
        plain, dense, drawn(300, 6, seed=1)
    )


def test_labels_play_no_part():
    dense, x = network("mlp"), images(300)
    unlabelled, labelled = (
        prunetune.prune(dense, "obs", 0.3, data) for data in (x, (x, torch.arange(300) % 5))
    )
    torch.testing.assert_close(unlabelled.state_dict(), labelled.state_dict(), atol=0, rtol=0)


class Padded(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.tokens = nn.Embedding(20, 6), mlp(6, 12, 3)

    def forward(self, words):
        return (self.tokens(self.words(words)) * (words > 0)[:, :, None]).sum(dim=1)


def test_padding_is_left_out():
    words = torch.randint(1, 20, (64, 10), generator=torch.Generator().manual_seed(0))
    words[:, 7:] = 0
    with calibrated(Padded(), words) as (_, calibration):
        ((_, rows),) = calibration.rows("tokens.2")
    assert len(rows["places"]) == 64 * 7 and (rows["places"] % 10 < 7).all()


class Folding(prunetune.UnitMethod):
    """Keeps the first units, and adds each removed one's outgoing weights to its duplicate's."""

    def score(self, model, layer):
        return -torch.arange(len(layer.weight))

    def update_weights(self, model, kept):
        model[2].weight[:, kept["0"]] += model[2].weight[:, ~kept["0"]]


class Doubling(prunetune.MaskMethod):
    def score(self, model, layer):
        return layer.weight.abs()

    def update_weights(self, model, kept):
        model[0].weight[kept["0"]] *= 2


def test_a_method_of_ones_own_may_change_the_weights_that_remain():
    dense, x = mlp(6, 12, 3), drawn(100, 6)
    duplicate_half_of_the_units(dense, task_of(dense, x).groups)
    assert relative_error(prunetune.prune(dense, Folding, 0.5, x, size="units"), dense, x) < 1e-5
    weight = prunetune.prune(dense, Doubling, 0.5, x)[0].weight
    assert weight.any() and torch.equal(weight, 2 * dense[0].weight * (weight != 0))


def test_a_method_of_ones_own_that_spoils_the_weights_is_told():
    class Spoiling(Doubling):
        def update_weights(self, model, kept):
            model[0].weight.fill_(torch.nan)

    with pytest.raises(prunetune.InputError, match=r"update_weights: 0\.weight holds NaN"):
        prunetune.prune(mlp(6, 12, 3), Spoiling, 0.5, drawn(100, 6))


@pytest.mark.parametrize("base", [prunetune.UnitMethod, prunetune.MaskMethod])
def test_a_method_of_ones_own_gets_the_refit_and_the_allocation(base):
    class Largest(base):
        def score(self, model, layer):
            return layer.weight.abs() if self.kind == "mask" else layer.weight.flatten(1).norm(dim=1)

    dense = network("residual")
    plain, refitted, allocated = (
        relative_error(prunetune.prune(dense, Largest, 0.4, images(512), **settings), dense, UNSEEN)
        for settings in ({"refit": False}, {"scope": "layer"}, {})
    )
    assert allocated < refitted < plain


@pytest.mark.parametrize("drawn", ["no row", "only held-out rows"])
def test_a_batch_may_give_a_layer_no_rows(drawn, monkeypatch):
    """As a small batch does by chance, where the model is sure of its samples."""
    draw = LayerRows._draw

    def sparing(self, norms, samples, generator):
        found, is_first = draw(self, norms, samples, generator), self._seen == samples
        is_held_out = self._samples.held_out(0)[found[0] * samples // len(norms)] if is_first else None
        kept = slice(None) if is_held_out is None else is_held_out & (drawn != "no row")
        return tuple(each[kept] for each in found)

    monkeypatch.setattr(LayerRows, "_draw", sparing)
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3, groups=2), nn.Flatten(), nn.Linear(32, 3)
    model, inputs = nn.Sequential(*layers).eval(), torch.randn(600, 2, 6, 6)
    with torch.no_grad():
        plain, refitted = (
            prunetune.prune(model, "l1", 0.6, inputs, refit=each)(inputs) for each in (False, True)
        )
        assert (refitted - model(inputs)).norm() < 0.9 * (plain - model(inputs)).norm()
