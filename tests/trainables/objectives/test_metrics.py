"""Each metric and loss, against its definition."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from search_spaces.sections.metrics import METRICS
from tests.support.helpers import own_task_code, small_study, task_from
from trainables.objectives.classification import Classification
from trainables.objectives.regression import Regression
from trainables.outcome import Diverged


def judged(objective, outputs, targets):
    """In batches of unequal size, of which no mean gives the whole split's score."""
    return objective.judge(zip(outputs.split(7), targets.split(7), strict=True))


def by_definition(name, scores, true):
    predicted, classes = scores.argmax(1), np.unique(true)
    positives = [1] if scores.shape[1] == 2 else classes
    if name == "accuracy":
        return np.mean(predicted == true)
    if name == "top5":
        return np.mean((scores > scores[np.arange(len(true)), true, None]).sum(1) < 5)
    if name == "balanced_accuracy":
        return np.mean([np.mean(predicted[true == c] == c) for c in classes])
    if name == "f1":
        return np.mean(
            [
                2 * sum((predicted == c) & (true == c)) / (sum(predicted == c) + sum(true == c))
                for c in positives
            ]
        )
    odds = np.exp(scores) / np.exp(scores).sum(1, keepdims=True)
    return np.mean([np.mean(odds[true == c, c, None] > odds[true != c, c]) for c in positives])


@pytest.mark.parametrize("name", METRICS["classification"])
@given(st.sampled_from([2, 7]), st.integers(0, 999))
def test_a_classifiers_metric(name, classes, seed):
    classes, generator = 7 if name == "top5" else classes, torch.Generator().manual_seed(seed)
    true = torch.arange(40) % min(classes, 5)  # Of seven classes, the split lacks two.
    scores = torch.randn(40, classes, generator=generator).double() + functional.one_hot(true, classes)
    found = judged(Classification(METRICS["classification"][name], tuple("abcdefg"[:classes])), scores, true)
    expected = {
        key: by_definition(metric, scores.numpy(), true.numpy())
        for key, metric in (("score", name), ("accuracy", "accuracy"))
    }
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("name", ["accuracy", "balanced_accuracy", "f1", "auc"])
@pytest.mark.parametrize("form", ["logit", "probability"])
def test_one_output_is_the_second_classs_and_trains_by_binary_cross_entropy(name, form):
    true = (torch.arange(50) % 3 == 0).long()
    logit = torch.randn(50, generator=torch.Generator().manual_seed(0)) + true
    objective = Classification(METRICS["classification"][name], ("no", "yes"), form)
    outputs = logit if form == "logit" else logit.sigmoid()[:, None]
    both = np.column_stack([-logit, logit])
    assert judged(objective, outputs, true)["score"] == pytest.approx(by_definition(name, both, true.numpy()))
    torch.testing.assert_close(
        objective.loss(outputs, true), functional.binary_cross_entropy_with_logits(logit, true.float())
    )


@pytest.mark.parametrize("standardised", [True, False])
@pytest.mark.parametrize("name", METRICS["regression"])
def test_regression_trains_in_deviations_and_scores_in_the_targets_units(name, standardised):
    mean, std = torch.tensor([100.0, -3]), torch.tensor([20.0, 0.5])
    true, noise = torch.randn(2, 30, 2, generator=torch.Generator().manual_seed(0))
    objective = Regression(METRICS["regression"][name], ("a", "b"), (100, -3), (20, 0.5), standardised)
    outputs, targets, errors = true + noise, true * std + mean, noise * std
    outputs = outputs if standardised else outputs * std + mean
    a, b = {
        "rmse": errors.square().mean(0).sqrt(),
        "mae": errors.abs().mean(0),
        "r2": 1 - errors.square().mean(0) / targets.var(0, correction=0),
    }[name].tolist()
    assert judged(objective, outputs, targets) == pytest.approx(
        {"score": (a + b) / 2, "score.a": a, "score.b": b}, rel=1e-4
    )
    torch.testing.assert_close(objective.loss(outputs, targets), noise.square().mean())
    with pytest.raises(Diverged):
        judged(objective, outputs / 0, targets)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"metric": "mae"}, "metric: mae is for regression, and the task is classification"),
        ({"task": "regression", "metric": "f1", "data": {"path": "a.npz"}}, "choose from: rmse, mae, r2"),
        ({"metric": "top-5"}, "Did you mean 'top5'"),
        ({"task": "regresion"}, "Did you mean 'regression'"),
        ({"task": "mine.py:Mine", "metric": "f1"}, "Mine has a metric of its own"),
        ({"task": "regression"}, "digits comes in classes"),
        ({"data": {"path": "t.csv", "target": ["a", "b"]}}, "a classifier has one target"),
    ],
)
def test_a_metric_or_data_that_does_not_suit_the_task_is_refused_with_the_study_file(changes, words):
    with pytest.raises(InputError, match=words):
        read_study(small_study(**changes))


def test_a_metric_that_does_not_suit_the_data_is_refused_before_any_training(tmp_path):
    with pytest.raises(InputError, match="top5 needs more than 5 classes"):
        task_from(metric="top5", data="x-shape")
    x, y = np.random.default_rng(0).normal(size=(40, 3)), np.arange(40) % 2
    np.savez(path := tmp_path / "a.npz", x_train=x, y_train=y, x_test=x + 1, y_test=0 * y)
    with pytest.raises(InputError, match="auc needs two classes or more in the test split"):
        task_from(metric="AUC", data={"path": path})
    with pytest.raises(InputError, match="r2 needs targets that vary"):
        task_from(task="regression", metric="r2", data={"path": path, "val_fraction": 0.5})


def test_another_metric_shares_no_stage_whose_history_holds_scores():
    two_inputs = {"model": own_task_code("Fusion"), "data": own_task_code("fusion_data", form="flat")}
    assert len({task_from(**two_inputs, metric=name).fingerprint for name in (None, "accuracy", "f1")}) == 2
