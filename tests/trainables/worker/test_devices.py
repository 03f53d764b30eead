"""All maths runs on the trial's device."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import BN_MLP, accuracy, files_beside, load_model, make_task, run_trial
from tests.trainables.methods.test_contract import UNSOLVED, VARIANTS
from trainables.training import checkpoints
from trainables.trial import Trial, perform
from trainables.worker.devices import GrantedResources, settle_into

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")

CNN = {"name": "cnn", "channels": [4, 6], "head": [16]}
CASES = {name: (BN_MLP, *each) for name, each in (VARIANTS | UNSOLVED).items()}
CASES |= {f"{name} cnn": (CNN, name, {}) for name in ("hgnp", "spline", "koopman", "spectral", "obs")}


@functools.cache
def task_on(device, model, cache):
    train = {"epochs": 2, "batch_size": 350, "lr": 0.1, "flip": True}
    data = {"name": "digits", "normalize": "standard"}
    size = "macs" if "cnn" in model else "params"
    finetune = {
        "epochs": 1,
        "distill": 0.5,
        "flip": "cnn" in model,
    }  # With a stored teacher, and a running one.
    return make_task(cache, model=json.loads(model), data=data, train=train, finetune=finetune, size=size).on(
        device
    )


def try_case(case, device, folder):
    model, method, values = CASES[case]
    outcome = run_trial(
        task_on(device, json.dumps(model), folder / device.type), method, values, 0.8, folder / case
    )
    return [outcome.status, outcome.message, outcome.device, outcome.figures.get("val_accuracy")]


def assert_loads_on_the_cpu(case, found, folder):
    status, message, _, reported = found
    assert status == "complete" and "no diagnostics" not in message, (case, message)
    assert accuracy(load_model(folder / case), make_task().data.val) == pytest.approx(reported, abs=0.03)


@pytest.mark.slow
def test_no_method_mixes_devices(tmp_path):
    ran = subprocess.run(
        [sys.executable, "-m", "tests.fake_device", tmp_path],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    found = json.loads((tmp_path / "found.json").read_text())
    assert {device for _, _, device, _ in found.values()} == {"far"}
    for case in CASES:
        assert_loads_on_the_cpu(case, found[case], tmp_path)


@needs_cuda
@pytest.mark.parametrize("case", CASES)
def test_each_method_on_cuda(case, tmp_path):
    assert_loads_on_the_cpu(
        case, try_case(case, settle_into(GrantedResources(1, 1, True)), tmp_path), tmp_path
    )


@needs_cuda
def test_a_checkpoint_from_cuda_goes_on_on_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_LEAST_SECONDS", 0)
    trial = Trial("hgnp", {}, 0, 0.5, files_beside(tmp_path / "model"))
    first = next(perform(trial, make_task().on(settle_into(GrantedResources(1, 1, True)))))
    *_, last = perform(trial, make_task())
    assert last.status == "complete" and last.history[0] == first.history[0]


def in_both_precisions(method, values, device, path):
    for precision in ("float32", "bfloat16"):
        task = make_task(train={"epochs": 3, "batch_size": 64, "lr": 0.05, "precision": precision})
        yield run_trial(task.on(torch.device(device)), method, values, 0.7, path)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("method", ["hgnp", "spectral", "koopman", "edmd"])
def test_mixed_precision_trains_in_bfloat16_and_keeps_float32_weights(method, device, tmp_path):
    values = {"penalty_in": "scoring"} if method == "hgnp" else {}
    exact, mixed = in_both_precisions(method, values, device, tmp_path / "model")
    assert mixed.history[-1].train_loss != exact.history[-1].train_loss
    assert mixed.figures["test_accuracy"] == pytest.approx(exact.figures["test_accuracy"], abs=0.1)
    assert {parameter.dtype for parameter in load_model(tmp_path / "model").parameters()} == {torch.float32}


def test_a_step_that_pays_hgnps_penalty_stays_in_float32(tmp_path):
    exact, mixed = in_both_precisions("hgnp", {}, "cpu", tmp_path / "model")
    assert exact.status == "complete" and mixed.history == exact.history
