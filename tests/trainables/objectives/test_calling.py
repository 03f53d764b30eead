"""The objective calls the model, and says how large a batch is."""

from dataclasses import dataclass, field

import pytest
import torch

from search_spaces.sections.metrics import ACCURACY, CLASSIFICATION, METRICS
from search_spaces.sections.recipe import Recipe
from tests.support.helpers import BN_MLP, make_task, run_trial
from trainables.objectives.classification import Classification
from trainables.training.trainer import Segment, Trainer


@dataclass(frozen=True)
class Answering(Classification):
    """It adds the right answer to the outputs, so a score shows whether a call went through it."""

    calls: list = field(default_factory=list)

    def call(self, model, inputs, targets):
        self.calls.append(model.training)
        return model(inputs) + 1000 * torch.nn.functional.one_hot(targets, 10)


@pytest.mark.parametrize("method", ["gradient", "taylor", "spectral", "scratch"])
def test_training_and_evaluation_call_the_model_through_the_objective(method, tmp_path):
    task = make_task(tmp_path / "cache", model=BN_MLP, train={"epochs": 1}, finetune={"distill": 0.5})
    task.objective = Answering(ACCURACY, task.data.class_names)
    outcome = run_trial(task, method, {}, 0.5, tmp_path / "model")
    assert {(epoch.train_loss, epoch.val_score) for epoch in outcome.history} == {(0, 1)}
    assert outcome.figures["test_score"] == 1 and set(task.objective.calls) == {True, False}


def test_a_batchs_loss_and_macs_count_by_the_objectives_size(monkeypatch):
    task, segment = make_task(), Segment("test", Recipe(epochs=1))
    plain = Trainer(task.initial_model(0), segment, task, 0).epoch()
    monkeypatch.setattr(Classification, "samples_in", lambda _, inputs: 2 * len(inputs))
    doubled = Trainer(task.initial_model(0), segment, task, 0).epoch()
    assert (doubled.train_loss, doubled.macs) == pytest.approx((2 * plain.train_loss, plain.macs / 2))


def test_top5_holds_one_value_for_each_sample():
    objective = Classification(METRICS[CLASSIFICATION]["top5"], tuple("abcdefg"))
    _, hits = objective.predict(torch.arange(7.0).expand(2, 7), torch.tensor([1, 2]))
    assert hits.tolist() == [False, True]
