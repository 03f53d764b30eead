"""Each sample's contribution to a score, against leaving that sample out."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from prunetune import Objective
from search_spaces.sections.metrics import METRICS
from trainables.objectives.classification import Classification
from trainables.objectives.regression import Regression
from trainables.objectives.user_objective import OwnObjective

SAMPLES = 400


def assert_is_the_jackknifes(objective, outputs, targets):
    def score(rows):
        return objective.judge([(outputs[rows], targets[rows])])["score"]

    found, everything = (
        objective.contributions(objective.predict(outputs, targets), targets),
        torch.arange(SAMPLES),
    )
    whole, tried = score(everything), range(0, SAMPLES, 29)
    left_out = [SAMPLES * whole - (SAMPLES - 1) * score(everything != row) for row in tried]
    assert len(found) == SAMPLES and found.mean() == pytest.approx(whole)
    np.testing.assert_allclose(found[tried], left_out, atol=0.1 * found.std())


@pytest.mark.parametrize("name", METRICS["classification"])
@pytest.mark.parametrize("classes", [2, 7])
def test_a_classifiers(name, classes):
    classes, generator = 8 if name == "top5" else classes, torch.Generator().manual_seed(0)
    true = (torch.arange(SAMPLES) % 7).clamp_max(min(classes - 1, 4))  # Of unequal shares.
    scores = torch.randn(SAMPLES, classes, generator=generator) + functional.one_hot(true, classes)
    objective = Classification(METRICS["classification"][name], tuple("abcdefgh"[:classes]))
    assert_is_the_jackknifes(objective, scores, true)


@pytest.mark.parametrize("name", METRICS["regression"])
def test_a_regressions(name):
    outputs, noise = torch.randn(2, SAMPLES, 2, generator=torch.Generator().manual_seed(0))
    objective = Regression(METRICS["regression"][name], ("a", "b"), (1, 0), (2, 1))
    assert_is_the_jackknifes(objective, outputs, outputs * 2 + noise)


class Gap(Objective):
    def loss(self, outputs, targets):
        return (outputs - targets).square().mean()

    def score(self, predictions, targets):
        return (predictions - targets).abs().mean()


def test_a_users_score_is_taken_apart_by_groups_of_samples():
    gaps = torch.rand(3200, generator=torch.Generator().manual_seed(0)).double()
    few, many = (OwnObjective(Gap).contributions(each, 0 * each) for each in (gaps[:20], gaps))
    np.testing.assert_allclose(np.sort(few), gaps[:20].sort().values)
    assert many.std() / len(many) ** 0.5 == pytest.approx(float(gaps.std()) / 3200**0.5, rel=0.3)


def test_a_users_score_that_needs_every_sample_gives_none():
    class Whole(Gap):
        def score(self, predictions, targets):
            return predictions.view(10).sum()

    assert OwnObjective(Whole).contributions(torch.ones(10), torch.ones(10)) is None
