"""The score of a constant answer, against scikit-learn's dummies."""

import numpy as np
import pytest
import torch
from sklearn import dummy, metrics
from torch import nn

import prunetune
from search_spaces.sections.metrics import METRICS
from trainables.data.dataset import Split
from trainables.objectives.classification import Classification
from trainables.objectives.regression import Regression
from trainables.objectives.user_objective import OwnObjective

INPUTS = np.random.default_rng(0).normal(size=(1201, 1)).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "classes", "scorer"),
    [
        ("accuracy", 8, "accuracy"),
        ("top5", 8, None),
        ("balanced_accuracy", 8, "balanced_accuracy"),
        ("f1", 8, "f1_macro"),
        ("f1", 2, "f1"),
        ("auc", 2, "roc_auc"),
    ],
)
def test_a_classifiers_is_that_of_the_best_class(name, classes, scorer):
    labels = (
        np.random.default_rng(1).geometric(0.7 if classes == 2 else 0.3, len(INPUTS)).clip(max=classes) - 1
    )
    objective = Classification(METRICS["classification"][name], tuple(map(str, range(classes))))
    if scorer:
        answers = (dummy.DummyClassifier(strategy="constant", constant=each) for each in range(classes))
        wanted = max(metrics.get_scorer(scorer)(each.fit(INPUTS, labels), INPUTS, labels) for each in answers)
    else:
        wanted = np.sort(np.bincount(labels))[-5:].sum() / len(labels)
    assert objective.constant_score(nn.Identity(), Split(INPUTS, labels)) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("name", "strategy", "score"),
    [
        ("rmse", "mean", metrics.root_mean_squared_error),
        ("mae", "median", metrics.mean_absolute_error),
        ("r2", "mean", metrics.r2_score),
    ],
)
def test_a_regressions_is_that_of_the_mean_or_the_median(name, strategy, score):
    targets = np.exp(np.hstack([INPUTS, 2 * INPUTS]))
    objective = Regression(METRICS["regression"][name], ("a", "b"), (0, 0), (1, 1))
    wanted = score(targets, dummy.DummyRegressor(strategy=strategy).fit(INPUTS, targets).predict(INPUTS))
    assert objective.constant_score(nn.Identity(), Split(INPUTS, targets)) == pytest.approx(wanted, abs=1e-4)


def test_an_own_objectives_is_that_of_the_models_mean_output_even_on_sorted_samples():
    class Squared(prunetune.Objective):
        def loss(self, outputs, targets):
            return (outputs - targets).square().mean()

        score = loss

    ordered = np.sort(INPUTS, axis=0)
    found = OwnObjective(Squared).constant_score(nn.Identity(), Split(ordered, ordered))
    assert found == pytest.approx(float(torch.tensor(ordered).var(correction=0)), rel=1e-4)
