"""A classifier that ends in a softmax or a sigmoid is trained and judged as the one without it."""

import copy
import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import save_file
from torch import nn
from torch.nn import functional

import prunetune
from search_spaces.methods.registry import SETTINGS
from search_spaces.sections.metrics import ACCURACY, METRICS
from tests.support.helpers import exhaustive_unless, load_model, recovery_for, run_trial, task_from
from trainables.data.dataset import Split
from trainables.objectives.classification import Classification

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X = torch.randn(400, 12, generator=torch.Generator().manual_seed(0))
Y = X[:, :4].argmax(dim=1)
ENDINGS = {
    "module": ("probabilities", nn.Softmax(dim=1)),
    "method": ("probabilities", lambda z: z[:, :, None].softmax(1).squeeze(2)),
    "keyword": ("probabilities", lambda z: torch.softmax(input=z, dim=-1)),
    "in bfloat16": ("probabilities", lambda z: functional.softmax(z, 1).bfloat16()),
    "through logarithms": ("probabilities", lambda z: z.log_softmax(1).exp()),
    "only in eval mode": ("probabilities", lambda z: z),
    "log_softmax": ("log-probabilities", nn.LogSoftmax(dim=1)),
    "log of softmax": ("log-probabilities", lambda z: z.softmax(1).log()),
}
FACTORY = """
from torch import nn

def build(last):
    layers = nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 4)
    return nn.Sequential(*layers, getattr(nn, last)(dim=1))
"""


class Ending(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, logits):
        return self.function(logits)


@functools.cache
def trained():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 4))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(40):
        optimizer.zero_grad()
        functional.cross_entropy(model(X), Y).backward()
        optimizer.step()
    return model.eval()


def loss_and_derivatives(loss_of, logits):
    found = [loss_of(logits := logits.clone().requires_grad_())]
    for _ in range(3):
        found += torch.autograd.grad((found[-1] * logits.detach().cos()).sum(), logits, create_graph=True)
    return found


@pytest.mark.parametrize("ending", [name for name in ENDINGS if name != "log of softmax"])
@settings(max_examples=10)
@given(seed=st.integers(0, 99), scale=st.sampled_from([1, 30, 1000]))
def test_the_loss_is_that_of_the_logits_however_sure_the_model_is(ending, seed, scale):
    form, function = ENDINGS[ending]
    objective, labels = Classification(ACCURACY, (), form), Y[:8]
    logits = scale * torch.randn(8, 4, generator=torch.Generator().manual_seed(seed))
    found = loss_and_derivatives(
        lambda z: objective.loss(objective.call(Ending(function), z, labels), labels), logits
    )
    wanted = loss_and_derivatives(lambda z: functional.cross_entropy(z, labels), logits)
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(
    "function", [nn.Sigmoid(), functional.sigmoid, lambda z: z.sigmoid()[:, 0], lambda z: z]
)
def test_a_saturated_sigmoid_keeps_its_gradient(function):
    objective, labels = Classification(ACCURACY, ("a", "b"), "probability"), torch.tensor([0, 1, 1])
    logits = torch.tensor([[200.0], [-200.0], [0.3]])
    found = loss_and_derivatives(
        lambda z: objective.loss(objective.call(Ending(function), z, labels), labels), logits
    )
    wanted = loss_and_derivatives(
        lambda z: functional.binary_cross_entropy_with_logits(z[:, 0], labels.float()), logits
    )
    torch.testing.assert_close(found, wanted)


def test_an_ensembles_mean_probability_is_taken_as_it_is():
    objective, model = (
        Classification(ACCURACY, (), "probabilities"),
        Ending(lambda z: (z.softmax(1) + (2 * z).softmax(1)) / 2),
    )
    found = objective.loss(objective.call(model, X[:, :4], Y), Y)
    torch.testing.assert_close(found, functional.nll_loss(model(X[:, :4]).log(), Y))


@pytest.mark.parametrize("ending", ENDINGS)
def test_auc_ranks_the_surest_samples_too(ending):
    (form, function), metric = ENDINGS[ending], METRICS["classification"]["auc"]
    split = Split(np.array([[0, 200], [0, 300], [0, 400], [0, 500]], np.float32), np.array([0, 1, 0, 1]))
    assert Classification(metric, ("a", "b"), form).evaluate(Ending(function), split)["score"] == 0.75


@pytest.mark.parametrize(
    "method", [exhaustive_unless(name == "obs", name) for name in SETTINGS if name != "slimming"]
)
def test_prune_gives_the_same_model_which_still_returns_probabilities(method):
    options = {"finetune": {"epochs": 1, "distill": 0.5}, "method_epochs": 2} | recovery_for(method)
    plain, squashed = (
        prunetune.prune(nn.Sequential(*copy.deepcopy(trained()), last), method, 0.5, (X, Y), **options)
        for last in (nn.Identity(), nn.Softmax(dim=1))
    )
    torch.testing.assert_close(squashed(X), plain(X).softmax(dim=1), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("last", "meaning"), [("Softmax", "probabilities"), ("LogSoftmax", "log-prob")])
def test_a_study_scores_it_alike_and_says_what_its_outputs_are(last, meaning, tmp_path):
    (tmp_path / "net.py").write_text(FACTORY)
    save_file(trained().state_dict(), tmp_path / "weights")
    np.savez(tmp_path / "a.npz", x=X, y=Y)
    scores, outputs = [], []
    for name in ("Identity", last):
        model = {
            "factory": f"{tmp_path}/net.py:build",
            "args": {"last": name},
            "weights": tmp_path / "weights",
        }
        task = task_from(model=model, data={"path": tmp_path / "a.npz"}, train={"epochs": 1}, metric="auc")
        scores.append(run_trial(task, "l1", {}, 0.3, tmp_path / "model").figures["test_score"])
        outputs.append(load_model(tmp_path / "model")(X))
    assert scores[0] == pytest.approx(scores[1]) and task.objective.output_meaning.startswith(meaning)
    torch.testing.assert_close(outputs[1], getattr(nn, last)(dim=1)(outputs[0]))
