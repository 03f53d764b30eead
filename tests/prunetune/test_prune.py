"""prunetune.prune"""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import prunetune
from tests import own_models
from tests.helpers import accuracy, digits
from tests.trainables.models.test_own_weights import trained
from trainables.measure import count_params
from trainables.methods import METHODS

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
