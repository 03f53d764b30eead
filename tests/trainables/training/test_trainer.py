import copy

import pytest
import torch
from safetensors.torch import load
from torch import nn
from torch.optim import lr_scheduler

from search_spaces.errors import InputError
from search_spaces.sections.recipe import Recipe
from tests.support.helpers import BN_MLP, CNN, load_model, make_task, run_trial
from tests.trainables.models.adapting.test_own_models import own
from trainables.training.dense import DenseRun
from trainables.training.optimizers import learning_rate
from trainables.training.resuming import packed
from trainables.training.trainer import Segment, Trainer


@pytest.mark.parametrize(
    ("schedule", "peer"),
    [
        ("cosine", lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 8)),
        ("step", lambda optimizer: lr_scheduler.MultiStepLR(optimizer, [4, 6], 0.1)),
        ("exponential", lambda optimizer: lr_scheduler.ExponentialLR(optimizer, 0.7)),
        ("constant", lambda optimizer: lr_scheduler.ConstantLR(optimizer, 1)),
    ],
)
def test_schedules_are_torchs(schedule, peer):
    optimizer = torch.optim.SGD([torch.zeros(1)], 0.02)
    scheduler = peer(optimizer)
    for epoch in range(8):
        assert learning_rate(Recipe(epochs=8, schedule=schedule), epoch) == pytest.approx(
            scheduler.get_last_lr()[0]
        )
        optimizer.step()
        scheduler.step()


@pytest.mark.parametrize("optimizer", ["sgd", "adam", "adamw", "adadelta"])
def test_training_goes_on_from_a_checkpoint_as_if_it_had_never_stopped(optimizer):
    task = make_task(model=BN_MLP, train={"epochs": 3, "optimizer": optimizer, "batch_size": 32})
    start = DenseRun(0).after(1, task)
    first, last = Trainer(start.model, start.rest, task, 0).run()
    assert last.train_loss < first.train_loss
    torch.testing.assert_close(
        start.model.state_dict(), DenseRun(0).final(task).model.state_dict(), atol=0, rtol=0
    )


def test_training_macs_are_the_forward_and_both_backward_products(tmp_path):
    task = make_task()
    first, rest = 64 * 24, 24 * 20 + 20 * 16 + 16 * 10  # The input needs no gradient.
    dense = run_trial(task, "dense", {}, None, tmp_path / "m").figures["train_macs"]
    assert dense == 3 * len(task.data.train) * (2 * first + 3 * rest)
    assert run_trial(task, "magnitude", {}, 0.5, tmp_path / "m").figures["train_macs"] == dense * 4 // 3


def test_batch_norm_is_estimated_again_after_pruning(tmp_path):
    task = make_task(model=BN_MLP, finetune={"epochs": 0})
    run_trial(task, "l1", {}, 0.3, tmp_path / "model")
    model, (inputs, _) = load_model(tmp_path / "model"), next(task.data.train.batches(10_000))
    torch.testing.assert_close(model.bn2.running_mean, model[:5](inputs).mean(0), atol=0.05, rtol=0)


def test_nan_fails_the_trial_and_leaves_no_model(tmp_path):
    outcome = run_trial(make_task(finetune={"epochs": 1, "lr": 1e12}), "l1", {}, 0.5, tmp_path / "model")
    assert outcome.status == "failed" and "NaN" in outcome.message
    assert "val_accuracy" not in outcome.figures and not (tmp_path / "model").exists()


def test_an_exception_fails_the_trial_with_its_reason(tmp_path):
    outcome = run_trial(make_task(model=own("Fussy"), train={"epochs": 1}), "l1", {}, 0.5, tmp_path / "model")
    assert outcome.status == "failed" and outcome.message.startswith("ValueError: too narrow")


@pytest.mark.parametrize("key", ["train", "finetune"])
def test_a_batch_of_one_is_refused_where_batch_norm_would_get_one_value(key):
    with pytest.raises(InputError, match=f"{key}.batch_size: .*BatchNorm"):
        make_task(model=BN_MLP, **{key: {"batch_size": 1}})
    assert make_task(model=CNN, **{key: {"batch_size": 1}}).groups  # Each pixel is a value.


def test_a_trial_leaves_the_callers_random_numbers_alone(tmp_path):
    task = make_task(tmp_path)
    before = torch.get_rng_state()
    run_trial(task, "hgnp", {}, 0.5, tmp_path / "model")
    load_model(tmp_path / "model")
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(("width", "channels_last"), [(4, False), (16, True)])
def test_a_narrow_strided_shortcut_never_trains_in_the_layout_that_corrupts_memory(width, channels_last):
    task = make_task(model={"name": "cnn", "channels": [width, 6]}, train={"epochs": 1, "flip": True})
    model, layouts = task.initial_model(0), set()
    model.stage2[0].shortcut.register_forward_pre_hook(
        lambda layer, inputs: layouts.add(not inputs[0].is_contiguous()) if layer.training else None
    )
    Trainer(model, Segment("train", task.conditions.train), task, 0).epoch()
    assert layouts == {channels_last}


class Awkward(nn.Module):
    """It skips a layer in its first step."""

    def __init__(self, layout):
        super().__init__()
        self.first, self.steps = nn.Conv2d(1, 4, 3, padding=1), 0
        self.later_values, self.out = (
            nn.Conv2d(4, 4, 3, padding=1).to(memory_format=layout),
            nn.Linear(256, 10),
        )

    def forward(self, x):
        self.steps += 1
        return self.out((self.first(x) if self.steps == 1 else self.later_values(self.first(x))).flatten(1))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("name", ["sgd", "adam"])
def test_a_fused_and_restored_optimiser_steps_as_the_plain_one(name, layout):
    task = make_task(train={"epochs": 2, "optimizer": name, "lr": 0.002, "batch_size": 400})
    torch.manual_seed(0)
    segment, model = Segment("train", task.conditions.train), Awkward(layout)
    plain = Trainer(copy.deepcopy(model), segment, task, 0)
    plain.optimizer.fused = False
    list(plain.run())

    (first := Trainer(model, segment, task, 0)).epoch()
    stored = {part: load(packed(tensors)) for part, tensors in first.state().items()}
    (second := Trainer(model, segment, task, 0)).restore(stored, 1)
    second.epoch()
    torch.testing.assert_close(model.state_dict(), plain.model.state_dict(), atol=1e-4, rtol=0)
