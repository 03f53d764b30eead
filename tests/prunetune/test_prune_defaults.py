"""What `prune` does unless it is told otherwise, and that no repair does harm."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import prunetune
from search_spaces.methods.registry import SETTINGS
from tests.support.helpers import FIVE, exhaustive_unless, make_task, recovery_for, run_trial
from tests.support.recovery_models import drawn, images, network, relative_error, task_of
from tests.trainables.recovery.test_refit import Doubling, mlp
from trainables.layers.counting import count_params
from trainables.recovery.judging import NEW_STATISTICS, REFIT, Judge, Mark
from trainables.recovery.refit import network as refitting

pytestmark = pytest.mark.filterwarnings("ignore")

METHODS = [exhaustive_unless(name in FIVE | {"l1", "magnitude"}, name) for name in SETTINGS]
X = drawn(200, 6)


def normalised(shift=0.0):
    """A network whose BatchNorm has the statistics of inputs around `shift`."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 32), nn.BatchNorm1d(32, momentum=None), nn.Tanh(), mlp(32, 32, 3))
    model(drawn(2000, 6, seed=2) + shift)
    return model.eval()


@pytest.mark.parametrize("method", METHODS)
def test_a_method_refits_and_allocates_wherever_it_can(method):
    found = prunetune.summarize(prunetune.prune(normalised(), method, 0.6, X, method_epochs=1)).settings
    assert {name: found[name] for name in recovery_for(method)} == recovery_for(method)


@pytest.mark.parametrize(
    ("written", "refit", "scope"),
    [
        ({"refit": False}, False, "global"),
        ({"Scope": "layer"}, True, "layer"),
        ({"rewind": True}, None, "global"),
    ],
)
def test_what_is_written_comes_first(written, refit, scope):
    found = prunetune.summarize(prunetune.prune(mlp(6, 16, 3), "magnitude", 0.6, X, **written)).settings
    assert (found.get("refit"), found["scope"]) == (refit, scope)


def test_a_method_of_ones_own_keeps_its_weights_and_its_declared_defaults():
    class ByLayer(prunetune.MaskMethod):
        class Settings(prunetune.Settings):
            scope: str = "layer"

        score = Doubling.score

    def found(method, **written):
        settings = prunetune.summarize(prunetune.prune(mlp(6, 16, 3), method, 0.6, X, **written)).settings
        return settings["refit"], settings["scope"]

    assert [found(Doubling), found(ByLayer)] == [(False, "layer"), (True, "layer")]
    assert found(Doubling, refit=True) == (True, "optimal")


@pytest.mark.parametrize("method", SETTINGS)
def test_keeping_everything_changes_nothing(method):
    dense = normalised(shift=2)
    torch.testing.assert_close(
        prunetune.prune(dense, method, 1, X).state_dict(), dense.state_dict(), rtol=0, atol=0
    )


@pytest.mark.parametrize("labelled", [False, True])
def test_new_statistics_stay_only_where_they_help(labelled):
    def kept(dense, method, keep):
        data = (X, dense(X).argmax(dim=1)) if labelled else X
        small = prunetune.prune(dense, method, keep, data, refit=False)
        is_new = not torch.equal(small[1].running_var, dense[1].running_var)
        assert prunetune.summarize(small).repairs == {NEW_STATISTICS: is_new}
        return is_new

    assert not kept(normalised(shift=2), "magnitude", 0.95)
    assert kept(normalised(), "magnitude", 0.2)


def test_a_study_judges_new_statistics_too(tmp_path, monkeypatch):
    task = make_task(model={"name": "mlp", "hidden": [24, 20], "batch_norm": True}, finetune=0)

    def spoil(self, model, *_):
        model.bn1.running_mean.add_(5)

    monkeypatch.setattr("trainables.recovery.norms.EstimateNorms.mend", spoil)
    assert run_trial(task, "l1", {}, 0.9, tmp_path / "model").figures["val_score"] > 0.85


@pytest.mark.parametrize("name", ["mlp", "residual"])
def test_a_refit_that_does_harm_is_undone_and_named(name, monkeypatch):
    def spoil(name, reader, *_):
        reader.layer.weight.neg_()
        return 1.0

    monkeypatch.setattr(refitting, "fit_layer", spoil)
    dense = network(name)
    with pytest.warns(UserWarning, match="the refit did not help"):
        small = prunetune.prune(dense, "l1", 0.7, images(64), scope="layer")
    assert not prunetune.summarize(small).repairs[REFIT]
    if name == "residual":
        plain = prunetune.prune(dense, "l1", 0.7, images(64), refit=False)
        torch.testing.assert_close(small.state_dict(), plain.state_dict(), rtol=0, atol=0)
    else:
        assert relative_error(small, dense, images(64, seed=1)) < 1


def test_widths_that_counted_on_the_refit_go_with_it(monkeypatch):
    monkeypatch.setattr(
        refitting, "fit_layer", lambda name, reader, *_: float(reader.layer.weight.neg_().norm())
    )
    monkeypatch.setattr("trainables.methods.base.unit_errors", lambda *_: {0: torch.zeros(32)})
    dense = mlp(6, 32, 32, 3)
    small, plain = (prunetune.prune(dense, "l1", 0.3, X, **written) for written in ({}, {"refit": False}))
    torch.testing.assert_close(small.state_dict(), plain.state_dict(), rtol=0, atol=0)


class Siamese(nn.Module):
    """Most of it runs twice or is frozen, and so cannot be refitted."""

    def __init__(self, how):
        super().__init__()
        self.body, self.head, self.is_twice = mlp(6, 64, 64, 16), mlp(16, 12, 3), how == "twice"
        self.body.requires_grad_(self.is_twice)

    def forward(self, x):
        return self.head(self.body(x) + self.body(x.flip(1)) if self.is_twice else self.body(x))


@pytest.mark.parametrize("method", ["l1", "obs"])
@pytest.mark.parametrize("how", ["twice", "frozen"])
def test_the_few_layers_that_can_be_refitted_do_not_bear_the_whole_cut(method, how):
    dense, unseen = Siamese(how), drawn(200, 6, seed=1)
    small, plain = (
        prunetune.prune(dense, method, 0.5, X, **written)
        for written in ({}, {"refit": False, "scope": "layer"})
    )
    assert relative_error(small, dense, unseen) < relative_error(plain, dense, unseen)
    assert small.head[0].out_features > 3 and prunetune.summarize(small).repairs == {REFIT: True}


@pytest.mark.parametrize("count", [1, 2, 7, 8])
@pytest.mark.parametrize("method", ["l1", "obs", "magnitude"])
def test_with_too_few_samples_the_repairs_are_left_out_and_named(method, count):
    dense = normalised()
    summary = prunetune.summarize(prunetune.prune(dense, method, 0.6, X[:count], finetune=1))
    left_out = [note for note in summary.notes if "too few samples" in note]
    assert len(left_out) == (3 if count < 8 else 0) and (count >= 8 or not any(summary.repairs.values()))
    assert summary.params[1] <= 0.6 * summary.params[0]


def test_a_score_that_needs_more_samples_than_are_held_out_still_gets_its_repairs():
    class Picky(prunetune.Objective):
        def loss(self, outputs, targets):
            return nn.functional.cross_entropy(outputs, targets)

        def score(self, outputs, targets):
            return outputs[50, 0]

    small = prunetune.prune(mlp(6, 32, 3), "l1", 0.5, (X, torch.arange(200) % 3), task=Picky)
    assert prunetune.summarize(small).repairs == {REFIT: True}


def test_a_model_without_a_backward_pass_is_pruned_without_the_defaults_that_need_one():
    class InPlace(nn.Sequential):
        def forward(self, x):
            hidden = self[0](x).sigmoid()
            return self[1](hidden.mul_(2))  # This overwrites what the sigmoid's gradient needs.

    dense = InPlace(nn.Linear(6, 32), nn.Linear(32, 3))
    with pytest.warns(UserWarning, match="cannot be calibrated .* left out"):
        assert prunetune.prune(dense, "l1", 0.5, X)[0].out_features < 32
    with pytest.raises(prunetune.InputError, match="cannot be calibrated"):
        prunetune.prune(dense, "l1", 0.5, X, refit=True, scope="optimal")


def test_edmd_lowers_its_rank_to_meet_a_budget_or_names_the_rank_that_would():
    dense = mlp(32, 32, 32, 32, 3)
    small = prunetune.prune(dense, "edmd", 0.2, x := drawn(200, 32))
    rank = prunetune.summarize(small).settings["rank"]
    assert count_params(small) <= 0.2 * count_params(dense)
    with pytest.raises(prunetune.InputError, match=f"It fits with rank={rank}"):
        prunetune.prune(dense, "edmd", 0.2, x, rank=rank + 1)


@pytest.fixture(scope="module")
def judge():
    return Judge(task_of(mlp(6, 4, 3), (X, torch.arange(200) % 3)), 0, None)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(0, 30), st.integers(0, 30), st.booleans())
def test_the_metric_decides_where_its_difference_is_clear_and_else_the_distance(judge, won, lost, nearer):
    """McNemar's statistic is the independent answer. It is a little smaller than the judge's own."""
    new, old = np.zeros(1000), np.zeros(1000)
    new[:won], old[won : won + lost] = 1, 1
    found = judge.is_mended_better(Mark(0, 1 if nearer else 3, new.mean(), new), Mark(0, 2, old.mean(), old))
    statistic = abs(won - lost) / max(won + lost, 1) ** 0.5
    if not 2.97 < statistic <= 3:
        assert found == (won > lost if statistic > 3 else nearer)
