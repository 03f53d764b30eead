"""The teacher, the warm-up, and going back to the model from before fine-tuning."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import Dataset

import prunetune
from tests.support.helpers import CNN, load_model, make_task, run_trial
from tests.support.recovery_models import drawn, images, network, relative_error, task_of
from trainables.methods.registry import make_method
from trainables.outcome import FINETUNING, Outcome
from trainables.pipeline import prune_and_finetune
from trainables.recovery import distillation
from trainables.recovery.distillation import TeacherOutputs, teacher_stages, teacher_terms
from trainables.storage.locations import Location
from trainables.training import resuming
from trainables.training.losses import Loss
from trainables.training.resuming import Checkpointer
from trainables.training.trainer import Segment, Trainer


def distilled_loss(task, student):
    rows = task.data.train.parts(16, torch.Generator().manual_seed(0))[0]
    inputs, targets = task.data.train.take(rows)
    found = Loss(task.objective, teacher_terms(task, 0))(student, inputs, targets, rows)
    return found, student(inputs), task.initial_model(0)(inputs), targets


@pytest.mark.parametrize("stored", [True, False])
def test_the_loss_for_classes_is_hintons(stored, monkeypatch, tmp_path):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path))
    monkeypatch.setattr(distillation, "MOST_STORED_BYTES", stored * 10**6)
    finetune = {"epochs": 1, "distill": 0.3, "temperature": 4}
    task = task_of(network("mlp"), (images(64), torch.arange(64) % 5), finetune=finetune)
    assert (teacher_stages(task, 0) == [TeacherOutputs(0)]) == stored
    found, own, teacher, labels = distilled_loss(task, network("residual"))
    p, q = (teacher / 4).softmax(dim=1), (own / 4).softmax(dim=1)
    torch.testing.assert_close(
        found, 0.7 * functional.cross_entropy(own, labels) + 0.3 * 16 * (p * (p / q).log()).sum() / 16
    )


def test_the_loss_for_quantities_is_in_the_targets_deviations(monkeypatch, tmp_path):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path))
    dense, x = nn.Sequential(nn.Linear(6, 2)), drawn(64, 6)
    dense[0].weight.data[1] *= 100
    y = dense(x).detach() + drawn(64, 2, seed=1)
    task = task_of(dense, (x, y), "regression", finetune={"epochs": 1, "distill": 1})
    found, own, teacher, _ = distilled_loss(task, nn.Linear(6, 2))
    torch.testing.assert_close(found, ((own - teacher) / y.std(dim=0, correction=0)).square().mean())


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.size, self.kind = nn.Linear(6, 32), nn.Linear(32, 1), nn.Linear(32, 3)

    def forward(self, x):
        hidden = self.body(x).relu()
        return {"size": self.size(hidden), "kind": self.kind(hidden)}


class Sizes(prunetune.Objective):
    def loss(self, outputs, targets):
        return (outputs["size"][:, 0] - targets).square().mean()

    def score(self, predictions, targets):
        return -self.loss(predictions, targets)


class OnlyTheSize(Sizes):
    def distillation_loss(self, outputs, teacher_outputs):
        return (outputs["size"] - teacher_outputs["size"]).square().mean()


def test_a_task_of_ones_own_learns_all_the_teachers_outputs_or_as_it_says():
    torch.manual_seed(0)
    dense, x = TwoHeads(), drawn(512, 6)
    wanted = dense(x)["size"][:, 0].detach()
    finetune = {"epochs": 10, "distill": 1, "optimizer": "adam", "lr": 0.01}

    def error(task, output, finetune=finetune):
        small = prunetune.prune(dense, "l1", 0.5, (x, wanted), task=task, finetune=finetune, refit=False)
        return relative_error(lambda x: small(x)[output], lambda x: dense(x)[output], x)

    assert error(Sizes, "kind") < 0.5 * error(Sizes, "kind", finetune=0) < 0.7 * error(OnlyTheSize, "kind")
    assert error(OnlyTheSize, "size") < 0.5 * error(Sizes, "size", finetune=0)


class Jittered(Dataset):
    def __len__(self):
        return 64

    def __getitem__(self, row):
        return images(1, seed=row)[0] + 0.1 * torch.randn(2, 6, 6), row % 5


@pytest.mark.parametrize(
    ("data", "flip", "runs"), [(images(64), False, 1), (images(64), True, 5), (Jittered(), False, 5)]
)
def test_the_teacher_runs_once_unless_the_data_changes(data, flip, runs):
    def whole_batches_through_the_dense_model(distill):
        """A quarter of the samples is held out."""
        calls, dense = [], network("mlp")
        dense[1].register_forward_hook(lambda _, __, z: calls.append(z.shape == (48, 128)))
        prunetune.prune(dense, "l1", 0.3, data, finetune={"epochs": 5, "distill": distill, "flip": flip})
        return sum(calls)

    assert whole_batches_through_the_dense_model(0.5) - whole_batches_through_the_dense_model(0) == runs


def test_the_rate_rises_step_by_step_through_the_warm_up():
    task = make_task(finetune={"epochs": 1, "batch_size": 128, "lr": 0.1, "schedule": "constant"})
    trainer, rates = (
        Trainer(task.initial_model(0), Segment("", task.conditions.finetune, warmup_epochs=0.5), task, 0),
        [],
    )
    trainer.epoch(lambda _: rates.append(trainer.optimizer.param_groups[0]["lr"]))
    assert rates == pytest.approx([min(0.1, 0.2 * step / len(rates)) for step in range(1, len(rates) + 1)])


def test_a_trial_takes_its_own_rate_and_the_studys_warm_up(tmp_path):
    def history(values, **finetune):
        task = make_task(finetune={"epochs": 1} | finetune, diagnostics=False)
        return run_trial(task, "l1", values, 0.5, tmp_path / "model").history

    assert history({"finetune.lr": 0.003}) == history({}, lr=0.003) != history({})
    assert history({}, warmup_epochs=1) != history({})


@pytest.mark.parametrize(("name", "lr", "why"), [("l1", 3, "did not help"), ("obs", 1e30, "diverged")])
def test_a_model_that_fine_tuning_ruins_is_returned_as_it_was(name, lr, why, tmp_path):
    tuned = run_trial(make_task(model=CNN, finetune={"epochs": 1, "lr": lr}), name, {}, 0.5, tmp_path / "a")
    untuned = run_trial(make_task(model=CNN, finetune=0), name, {}, 0.5, tmp_path / "b")
    assert why in tuned.message and tuned.figures["test_score"] == untuned.figures["test_score"]
    torch.testing.assert_close(*(load_model(tmp_path / name).state_dict() for name in "ab"), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["l1", "taylor"])
def test_a_trial_that_is_picked_up_while_it_fine_tunes_can_still_go_back(name, monkeypatch, tmp_path):
    monkeypatch.setattr(resuming, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(resuming, "_WORK_PER_WRITE", 0)
    task = make_task(finetune={"epochs": 2, "lr": 3}, method_epochs=2, diagnostics=False)

    def steps(outcome):
        method = make_method(name, {"refit": True}, task, 0, 0.5)
        pruned = yield from prune_and_finetune(method, outcome, Checkpointer(Location(tmp_path / "saved")))
        yield task.objective.evaluate(pruned.model, task.data.val)["score"]

    first = Outcome()
    next(None for _ in steps(first) if first.history[-1].segment == FINETUNING)
    *_, score = steps(second := Outcome())
    assert score == first.figures["pruned_score"] > second.history[-1].val_score


def test_prune_judges_by_samples_that_it_has_not_trained_on():
    """The labels are noise, which fine-tuning learns by heart."""
    dense, x = network("mlp"), images(400)
    labels = torch.where(torch.arange(400) % 2 > 0, dense(x).argmax(dim=1), torch.arange(400) % 5)
    with pytest.warns(UserWarning, match="did not help on validation data"):
        prunetune.prune(
            dense, "obs", 0.9, (x, labels), finetune={"epochs": 60, "optimizer": "adam", "lr": 0.01}
        )


@pytest.mark.parametrize("lr", [3, 1e30])
def test_without_labels_or_a_refit_prune_undoes_fine_tuning_that_leaves_the_dense_model(lr):
    def pruned(**finetune):
        return prunetune.prune(network("residual"), "l1", 0.9, images(64), refit=False, finetune=finetune)

    with pytest.warns(UserWarning, match="so the model is as it was before"):
        tuned = pruned(epochs=3, lr=lr)
    torch.testing.assert_close(tuned.state_dict(), pruned(epochs=0).state_dict(), atol=0, rtol=0)


def test_settings_that_play_no_part_are_named():
    with pytest.warns(UserWarning, match="finetune.distill plays no part"):
        prunetune.prune(network("mlp"), "l1", 0.5, images(8), finetune={"epochs": 0, "distill": 0.5})
    with pytest.raises(prunetune.InputError, match=r"finetune\.lr: give one value"):
        prunetune.prune(network("mlp"), "l1", 0.5, images(8), finetune={"lr": [0.1, 0.01]})
