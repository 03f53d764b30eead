"""Work that is cut short after any epoch goes on from there, and ends with the very same result."""

import pytest
import torch

from tests.support.helpers import BN_MLP, CNN, files_beside, make_task, run_trial
from trainables.methods.baselines.slimming import SlimmingRun
from trainables.methods.spectral.method import SpectralRun
from trainables.training import resuming
from trainables.training.dense import DenseRun
from trainables.training.stages import build, fetch
from trainables.training.trainer import Trainer
from trainables.trial import Trial, perform

TRAIN = {"epochs": 3, "batch_size": 256, "lr": 0.01, "optimizer": "adam"}


@pytest.fixture(autouse=True)
def epochs_trained(monkeypatch):
    """These epochs are too short to earn a checkpoint each."""
    monkeypatch.setattr(resuming, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(resuming, "_WORK_PER_WRITE", 0)
    trained, epoch = [], Trainer.epoch
    monkeypatch.setattr(Trainer, "epoch", lambda *a, **k: trained.append(1) or epoch(*a, **k))
    return trained


def until_it_ends(start):
    """Each attempt dies after one new epoch. Returns the last attempt's last step."""
    for attempt in range(1, 20):
        steps = start()
        for step in steps:
            if len(getattr(step, "history", ())) >= attempt and step.status == "running":
                steps.close()
                break
        else:
            return step
    raise AssertionError("it makes no progress")


@pytest.mark.parametrize(
    ("model", "method", "values"),
    [
        (BN_MLP, "hgnp", {"bound": 0, "neurons_per_round": 2}),
        (CNN, "hgnp", {"bound": 0, "switch_keep": 0.8}),
        (BN_MLP, "taylor", {}),
        (CNN, "hgnp", {"bound": 0, "factorize": True}),
        (BN_MLP, "spectral", {"factorize": True}),
        (BN_MLP, "lowrank", {}),
        (BN_MLP, "spectral", {}),
        (BN_MLP, "koopman", {"epoch": 1}),
        (BN_MLP, "magnitude", {"rewind": True}),
        (BN_MLP, "edmd", {"rank": 4}),
        (BN_MLP, "spline", {"early_bird": True}),
        (BN_MLP, "scratch", {"init": "layerwise", "pretrain_steps": 2}),
    ],
)
def test_a_trial_that_dies_after_every_epoch(model, method, values, tmp_path, epochs_trained):
    task = make_task(model=model, train=TRAIN, finetune=2)
    calm = run_trial(task, method, values, 0.5, tmp_path / "calm")
    epochs_trained.clear()
    files = files_beside(tmp_path / "disturbed")
    outcome = until_it_ends(lambda: perform(Trial(method, values, 0, 0.5, files), task))
    assert outcome.status == "complete" and len(epochs_trained) == len(calm.history)
    assert files.model.read() == (tmp_path / "calm").read_bytes()
    assert files.read_diagnostics() == files_beside(tmp_path / "calm").read_diagnostics()
    del outcome.figures["seconds"], calm.figures["seconds"]
    assert outcome == calm


@pytest.mark.parametrize(
    ("stage", "name"),
    [(DenseRun(0), "weights-3"), (SpectralRun(0, "pre"), "weights"), (SlimmingRun(0, 0.01), "weights")],
)
def test_a_stage_that_dies_after_an_epoch(stage, name, tmp_path, epochs_trained):
    calm = fetch(stage, make_task(tmp_path / "calm", model=BN_MLP, train=TRAIN))
    task = make_task(tmp_path / "disturbed", model=BN_MLP, train=TRAIN)
    next(steps := build(stage, task))
    steps.close()
    result = fetch(stage, task)
    assert len(epochs_trained) == 6 and result.history() == calm.history()
    torch.testing.assert_close(result.get(name), calm.get(name), rtol=0, atol=0)
    assert "checkpoint" not in result.folder.files()


@pytest.mark.parametrize("left", [0, 100, -1])
def test_a_truncated_checkpoint_is_not_believed(left, tmp_path):
    task, files = make_task(train=TRAIN), files_beside(tmp_path / "disturbed")
    run_trial(task, "hgnp", {}, 0.5, tmp_path / "calm")
    next(perform(Trial("hgnp", {}, 0, 0.5, files), task))
    files.checkpoint.write(files.checkpoint.read()[:left])
    run_trial(task, "hgnp", {}, 0.5, tmp_path / "disturbed")
    assert (tmp_path / "disturbed").read_bytes() == (tmp_path / "calm").read_bytes()


def test_stored_tensors_come_back_in_one_order():
    names = list("abcdefghijkl")
    content = resuming.packed({name: torch.zeros(1) for name in reversed(names)})
    assert list(resuming.unpacked(content)) == names
