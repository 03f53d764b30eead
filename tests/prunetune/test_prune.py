"""prunetune.prune"""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import prunetune
from tests.support import own_models, own_tasks
from tests.support.helpers import OWN_TASKS, accuracy, digits
from tests.trainables.models.adapting import test_outputs as points
from tests.trainables.models.loading.test_own_weights import UTILITIES, trained
from trainables.layers.counting import count_params
from trainables.methods.registry import METHODS

X, Y = digits().train.take(np.arange(600))


@pytest.mark.parametrize("method", METHODS)
def test_the_copy_fits_and_works_and_the_original_is_untouched(method):
    model = copy.deepcopy(trained()).train()
    before, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    small = prunetune.prune(model, method, keep=0.7, data=(X, Y), finetune=2, train={"batch_size": 32})
    assert count_params(small, masked=True) <= 0.7 * count_params(model)
    assert accuracy(small, digits().test) > 0.8 and small.training and model.training
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(generator, torch.get_rng_state()) and not model._forward_hooks


def test_every_form_of_data_gives_the_same_model():
    dataset = TensorDataset(X, Y)
    forms = [(X, Y), (X.numpy(), Y.tolist()), dataset, DataLoader(dataset, 7, shuffle=True), X]
    first, *others = (prunetune.prune(trained(), "spline", 0.4, data, rho=0.1).state_dict() for data in forms)
    for other in others:
        torch.testing.assert_close(other, first)
    with pytest.warns(UserWarning, match="normalize: standard"):
        assert accuracy(prunetune.prune(trained(), "l1", 0.9, "digits"), digits().test) > 0.85


def test_the_copy_returns_what_the_original_does_and_whole_layers_are_listed():
    with pytest.warns(UserWarning, match="keep all their units: embed"):
        small = prunetune.prune(own_models.Transformer(), "l1", 0.6, X, round_to=8)
    assert small(X[:3]).logits.shape == (3, 10) and small.mlp[1].out_features % 8 == 0


def test_a_users_own_method_class():
    class Largest(prunetune.MaskMethod):
        def score(self, model, layer):
            return -layer.weight.abs()

    left = prunetune.prune(trained(), Largest, 0.5, X).fc1.weight
    dense = trained().fc1.weight.abs()
    assert dense[left != 0].max() <= dense[left == 0].min()


@pytest.mark.parametrize(
    ("arguments", "named", "words"),
    [
        (("splin", 0.5, X), {}, "Did you mean 'spline'"),
        (("spline", 0.5, X), {"roh": 1}, "Did you mean 'rho'"),
        (("spline", 0.5, X), {"rho": [0.1, 0.2]}, "give one value"),
        (("spline", 50, X), {}, "keep: expected a share"),
        (("spline", 0.001, X), {}, "smallest possible model keeps"),
        (("spline", 0.5), {}, "pass training data"),
        (("spline", 0.5, (X, Y + 1)), {}, "model has 10 outputs"),
        (("spline", 0.5, X[:, :, :3]), {}, "cannot take a batch"),
    ],
)
def test_bad_arguments(arguments, named, words):
    with pytest.raises(prunetune.InputError, match=words):
        prunetune.prune(trained(), *arguments, **named)


def test_the_example_runs_without_ray(examples):
    script = "import runpy, sys; runpy.run_path('prune_in_memory.py'); assert 'ray' not in sys.modules"
    ran = subprocess.run([sys.executable, "-c", script], cwd=examples, capture_output=True, text=True)
    assert ran.returncode == 0 and "pruned" in ran.stdout, ran.stderr


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("method", ["taylor", "hgnp", "gradient"])
def test_one_logit_is_pruned_by_its_binary_loss(method, labelled, recwarn):
    torch.manual_seed(0)
    data = (points.X, points.SIGN[:, None]) if labelled else points.X
    small = prunetune.prune(points.binary(own_tasks.mlp(6, 1)), method, 0.4, data, finetune=3)
    assert ((small(points.X)[:, 0] > 0) == points.SIGN).float().mean() > 0.9
    assert any('pass task="regression"' in str(each.message) for each in recwarn) != labelled


@pytest.mark.parametrize("method", METHODS)
def test_a_regression_model_keeps_its_units(method):
    dense, recipe = points.regressor(points.AMOUNT), {"batch_size": 32, "optimizer": "adam", "lr": 0.01}
    small = prunetune.prune(
        dense, method, 0.8, (points.X, points.AMOUNT), task="regression", train=recipe, finetune=4
    )
    most = 10 if method == "scratch" else 4  # From random weights, it must still learn the mean of 50.
    assert (small(points.X)[:, 0] - points.AMOUNT).abs().mean() < most and not small._forward_hooks


def test_without_targets_a_regression_model_is_its_own_teacher_and_has_no_gradient_to_rank_by():
    dense = points.regressor(points.AMOUNT)
    small = prunetune.prune(
        dense, "l1", 0.6, points.X, task="regression", finetune=4, train={"batch_size": 32}
    )
    assert (small(points.X) - dense(points.X)).abs().mean() < 4
    for method in ("taylor", "hgnp", "gradient"):
        with pytest.raises(prunetune.InputError, match="Give the real targets"):
            prunetune.prune(dense, method, 0.6, points.X, task="regression")
    with pytest.raises(prunetune.InputError, match='For quantities, pass task="regression"'):
        prunetune.prune(dense, "l1", 0.6, (points.X, points.AMOUNT))


def test_every_form_of_several_inputs_gives_the_same_model():
    dense, (picture, word, labels) = own_tasks.Fusion().eval(), own_tasks.fusion_arrays()
    named = {"word": word, "picture": picture}
    forms = [((picture, word), labels), (picture, word, labels), (named, labels), named | {"labels": labels}]
    forms += [own_tasks.fusion_data(form) for form in ("flat", "tuple", "dict", "one dict")]
    first, *others = (prunetune.prune(dense, "taylor", 0.5, data) for data in forms)
    for other in others:
        torch.testing.assert_close(other.state_dict(), first.state_dict())
    for alone in (named, ((picture, word), None)):
        assert prunetune.prune(dense, "l1", 0.5, alone)(picture, word=word).shape == (400, 4)


def test_a_list_of_like_arrays_is_one_input_for_a_model_that_takes_one():
    frames = [([*image[0]], label) for image, label in zip(X, Y, strict=True)]
    stacked, whole = (prunetune.prune(trained(), "taylor", 0.5, data) for data in (frames, (X, Y)))
    torch.testing.assert_close(stacked.state_dict(), whole.state_dict())


@pytest.mark.parametrize("task", [own_tasks.Joint, own_tasks.Joint(), f"{OWN_TASKS}:Joint"])
def test_a_users_own_objective(task):
    data, dense = own_tasks.two_targets(), own_tasks.TwoHeads()
    small = prunetune.prune(dense, "hgnp", 0.6, data, task=task, train={"batch_size": 32})
    x = torch.stack([inputs for inputs, _ in data.samples])
    assert (small(x).total - x.sum(dim=1)).abs().mean() < 1 and count_params(small) <= 0.6 * count_params(
        dense
    )
    with pytest.raises(prunetune.InputError, match="needs targets"):
        prunetune.prune(dense, "l1", 0.6, x, task=task)


def test_a_users_method_gets_the_tasks_loss():
    seen = []

    class Saliency(prunetune.MaskMethod):
        def score(self, model, layer):
            seen[:] = next(self.batches())
            (gradient,) = torch.autograd.grad(self.loss(model, *seen), layer.weight)
            return (gradient * layer.weight).abs()

    dense = points.regressor(points.AMOUNT)
    left = prunetune.prune(dense, Saliency, 0.5, (points.X, points.AMOUNT), task="regression", refit=False)[
        3
    ].weight
    (gradient,) = torch.autograd.grad((dense(seen[0]) - seen[1]).square().sum(), dense[3].weight)
    saliency = (gradient * dense[3].weight).abs()
    assert saliency[left != 0].min() >= 0.99 * saliency[left == 0].max()


@pytest.mark.parametrize("method", METHODS)
def test_a_frozen_model_inside_inference_mode_gives_what_a_plain_one_does(method, recwarn):
    arguments = {"keep": 0.7, "data": (X[:99], Y[:99]), "finetune": 1, "method_epochs": 1}
    plain = prunetune.prune(trained(), method, **arguments)
    with torch.inference_mode(), torch.autocast("cpu"):
        small = prunetune.prune(copy.deepcopy(trained()).requires_grad_(False), method.upper(), **arguments)
    torch.testing.assert_close(small.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert not any(each.requires_grad or each.is_inference() for each in small.parameters())
    assert sum("whole model is frozen" in str(each.message) for each in recwarn) == 1


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("utility", UTILITIES)
def test_computed_weights_keep_their_values_and_the_original_keeps_its_own(utility):
    model = copy.deepcopy(trained())
    UTILITIES[utility](model.fc2)
    before, keys = model.eval()(X), [*model.state_dict()]
    with pytest.warns(UserWarning, match="became plain ones with the same values: fc2"):
        whole, small = prunetune.prune(model, "l1", 1, X[:4]), prunetune.prune(model, "l1", 0.5, X)
    torch.testing.assert_close(whole(X), before, rtol=1e-4, atol=1e-4)
    assert torch.equal(model(X), before) and [*model.state_dict()] == keys
    assert small.fc2.out_features < 20 and small.state_dict().keys() == trained().state_dict().keys()


def test_it_makes_the_checks_and_gives_the_notes_of_a_study():
    broken = copy.deepcopy(trained())
    broken.fc1.weight.data[0, 0] = torch.nan
    with pytest.raises(prunetune.InputError, match=r"fc1\.weight holds NaN"):
        prunetune.prune(broken, "magnitude", 0.5, X)
    with pytest.raises(prunetune.InputError, match=r"train\.batch_size"):
        prunetune.prune(trained(), "taylor", 0.5, X, train={"batch_size": 1})
    with pytest.warns(UserWarning, match=r"train\.epochs plays no part"):
        prunetune.prune(trained(), "l1", 0.5, X, train={"epochs": 5})


def test_a_lazy_model_and_one_that_is_synchronised_with_other_processes(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    layers = torch.nn.Flatten(), torch.nn.LazyLinear(16), torch.nn.SyncBatchNorm(16), torch.nn.Linear(16, 10)
    small = prunetune.prune(torch.nn.Sequential(*layers), "l1", 0.5, (X, Y), finetune=1)
    assert type(small[2]) is torch.nn.SyncBatchNorm and small[2].num_features == 7


def test_a_model_without_embeddings_hears_nothing_of_them():
    with pytest.raises(prunetune.InputError) as refusal:
        prunetune.prune(trained(), "l1", 1e-9, X)
    assert "embeddings" not in str(refusal.value)
