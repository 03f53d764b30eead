"""What a model's outputs are taken to mean."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from search_spaces.sections.model import read_model
from tests.support.helpers import load_model, own_task_code, run_trial, task_from
from tests.support.own_tasks import mlp
from trainables.models.builtin.catalogue import build_model

X = torch.randn(400, 6, generator=torch.Generator().manual_seed(0))
SIGN, AMOUNT = (X[:, 0] > 0).float(), 50 + 10 * X[:, 0]


def fitted(model, loss, steps=150):
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(X)[:, 0]).backward()
        optimizer.step()
    return model.eval()


def binary(model):
    logits = model[:-1] if isinstance(model[-1], torch.nn.Sigmoid) else model
    fitted(logits, lambda out: torch.nn.functional.binary_cross_entropy_with_logits(out, SIGN), 20)
    return model.eval()


def regressor(targets):
    torch.manual_seed(0)
    return fitted(mlp(6, 1), lambda out: (out - targets).square().mean())


def brought(folder, model, written, y, **changes):
    save_file(model.state_dict(), folder / "weights")
    np.savez(folder / "a.npz", x=X, y=y)
    study = {"model": written | {"weights": folder / "weights"}, "data": {"path": folder / "a.npz"}}
    return task_from(**study, train={"epochs": 0}, **changes)


BUILT_IN = {"name": "mlp", "hidden": [16]}


@pytest.mark.parametrize(
    ("build", "written", "form"),
    [
        (lambda: mlp(6, 1), own_task_code("mlp", inputs=6, outputs=1), "logit"),
        (
            lambda: mlp(6, 1, "Sigmoid"),
            own_task_code("mlp", inputs=6, outputs=1, last="Sigmoid"),
            "probability",
        ),
        (lambda: build_model(read_model(BUILT_IN), (6,), 1), BUILT_IN, "logit"),
    ],
)
def test_trained_weights_with_one_output_are_taken_as_they_are(build, written, form, tmp_path):
    task = brought(tmp_path, model := binary(build()), written, np.where(SIGN, "yes", "no"))
    dense = run_trial(task, "dense", {}, None, tmp_path / "model")
    assert dense.figures["test_accuracy"] > 0.85 and f"the {form} of the class 'yes'" in task.notes[1]
    torch.testing.assert_close(load_model(tmp_path / "model")(X), model(X))


@pytest.mark.parametrize("standardised", [False, True])
def test_trained_weights_give_the_targets_units_however_they_were_trained(standardised, tmp_path):
    model = regressor(X[:, 0] if standardised else AMOUNT)
    task = brought(tmp_path, model, own_task_code("mlp", inputs=6, outputs=1), AMOUNT, task="regression")
    assert run_trial(task, "dense", {}, None, tmp_path / "model").figures["test_score"] < 3
    assert any("standardised targets" in note for note in task.notes) == standardised
    assert (load_model(tmp_path / "model")(X)[:, 0] - AMOUNT).abs().mean() < 3


def test_a_model_that_cannot_go_below_zero_learns_the_targets_as_they_are(tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=X[:, 0].sigmoid())
    model = own_task_code("mlp", inputs=6, outputs=1, last="Sigmoid")
    task = task_from(task="regression", metric="r2", model=model, data={"path": tmp_path / "a.npz"})
    assert run_trial(task, "dense", {}, None, tmp_path / "model").figures["test_score"] > 0.8


def test_weights_with_two_logits_widen_a_factorys_one(tmp_path):
    task = brought(tmp_path, model := mlp(6, 2).eval(), own_task_code("mlp", inputs=6, outputs=1), SIGN)
    torch.testing.assert_close(task.initial_model(0).eval()(X), model(X))
