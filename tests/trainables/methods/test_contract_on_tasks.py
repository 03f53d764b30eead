"""What every method promises on the tasks other than plain classification."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from search_spaces.folders import cache_folder
from tests.support.helpers import (
    FIVE,
    OWN_TASKS,
    each_method_on,
    files_beside,
    load_model,
    own_task_code,
    recovery_for,
    run_trial,
    task_from,
)
from trainables.runtime.batches import forward, joined

EXAMPLE = Path(__file__).parents[3] / "examples" / "my_task.py"
TRAIN = {"epochs": 4, "batch_size": 32, "optimizer": "adam", "lr": 0.01}
BUDGET = 0.7
VALUES = {"edmd": {"rank": 4}, "scratch": {"init": "layerwise", "pretrain_steps": 2}, "hgnp": {"bound": 0}}


def arrays(name, targets):
    x = np.random.default_rng(0).normal(size=(500, 6))
    np.savez(path := cache_folder() / f"{name}.npz", x=x, y=targets(x))
    return {"path": path}


def rmse(outputs, targets):
    return (outputs.reshape(targets.shape) - targets).square().mean(dim=0).sqrt().mean()


def iou(outputs, masks):
    found = outputs[:, 1] > outputs[:, 0]
    both = (found & (masks == 1)).sum()
    return both / (found.sum() + masks.sum() - both)


def joint_error(outputs, targets):
    wrong = (outputs.logits.argmax(dim=1) != targets["sign"]).float()
    return (wrong + (outputs.total - targets["total"]).abs()).mean()


# For each: its study, its score by hand, and a score that only a model which has learnt can pass.
TASKS = {
    "one target": (
        lambda: {
            "task": "regression",
            "model": own_task_code("squeezed", inputs=6),
            "data": arrays("one", lambda x: 5000 + 300 * x[:, 0]),
        },
        rmse,
        200,
    ),
    "two targets": (
        lambda: {
            "task": "regression",
            "model": {"name": "mlp", "hidden": [32, 24], "batch_norm": True},
            "data": arrays("two", lambda x: 1e-3 * np.column_stack([x[:, 0] + 40, x[:, 1] - x[:, 2]])),
        },
        rmse,
        0.8e-3,
    ),
    "one logit": (
        lambda: {
            "model": own_task_code("mlp", inputs=6, outputs=1),
            "data": arrays("sign", lambda x: x[:, 0] > 0),
        },
        lambda outputs, labels: ((outputs[:, 0] > 0) == labels).double().mean(),
        0.8,
    ),
    "two inputs": (
        lambda: {"model": own_task_code("Fusion"), "data": own_task_code("fusion_data", form="one dict")},
        lambda outputs, labels: (outputs.argmax(dim=1) == labels).double().mean(),
        0.7,
    ),
    "segmentation": (
        lambda: {
            "task": f"{EXAMPLE}:Segmentation",
            "model": {"factory": f"{EXAMPLE}:UNet"},
            "data": own_task_code("mirrored_data"),
            "train": TRAIN | {"batch_size": 12},
        },
        iou,
        0.55,
    ),
    "two outputs": (
        lambda: {
            "task": f"{OWN_TASKS}:Joint",
            "model": own_task_code("TwoHeads"),
            "data": own_task_code("two_targets"),
        },
        joint_error,
        1.6,
    ),
}
RULED_OUT = {("segmentation", "edmd"): "no fully connected", ("two outputs", "edmd"): "no fully connected"}


@functools.cache
def task_for(name, distill=0):
    return task_from(**{"train": TRAIN, "finetune": {"epochs": 2, "distill": distill}} | TASKS[name][0]())


@pytest.mark.parametrize(
    ("name", "method", "recovered"),
    [pytest.param(*each.values, False, marks=each.marks) for each in each_method_on(TASKS)]
    + [(name, method, True) for name in TASKS for method in sorted(FIVE)],
)
def test_the_stored_model_fits_has_learnt_and_gives_the_reported_score(name, method, recovered, tmp_path):
    from analysis import draw_diagnostics  # The CUDA tests import this module, and must do without Optuna.

    task, (_, by_hand, bar) = task_for(name, distill=0.5 * recovered), TASKS[name]
    budget = 0.9 if method == "slimming" else BUDGET
    values = VALUES.get(method, {}) | (recovery_for(method) if recovered else {})
    outcome = run_trial(task, method, values, budget, tmp_path / "model")
    if reason := RULED_OUT.get((name, method)):
        assert outcome.status == "not_applicable" and reason in outcome.message
        return
    assert outcome.status == "complete" and "no diagnostics" not in outcome.message, outcome.message
    figures, metric = outcome.figures, task.objective.metric
    inputs, targets = joined(list(task.data.test.batches()))
    with torch.no_grad():
        score = float(by_hand(forward(load_model(tmp_path / "model"), inputs), targets))
    assert figures["test_score"] == pytest.approx(score, rel=1e-4) and figures["keep"] <= budget
    assert metric.merit(score) > metric.merit(bar)
    assert figures["val_score"] == max(
        outcome.history[-1].val_score, figures["pruned_score"], key=metric.merit
    )
    assert ("test_accuracy" in figures) == (name in ("one logit", "two inputs"))
    diagnostics = files_beside(tmp_path / "model").read_diagnostics()
    assert "NaN" not in json.dumps(diagnostics)
    if method == "edmd":
        assert f"Validation {metric.heading} before" in draw_diagnostics(diagnostics)["edmd_survey"]


def test_a_loss_without_a_third_derivative_rules_out_hgnp_alone(tmp_path):
    task = task_from(task=f"{OWN_TASKS}:Spelling")
    hgnp = run_trial(task, "hgnp", {}, 0.7, tmp_path / "model")
    assert hgnp.status == "not_applicable" and "three derivatives" in hgnp.message and "ctc" in hgnp.message
    for method, values in (("taylor", {}), ("hgnp", {"mu": 0})):
        outcome = run_trial(task, method, values, 0.7, tmp_path / "model")
        assert (outcome.status, outcome.message) == ("complete", "")
