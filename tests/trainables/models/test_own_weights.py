"""Weights as people save them, and studies that train no dense model."""

import argparse
import functools
import os
import zipfile

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from search_spaces.errors import InputError
from search_spaces.study_file import read_study
from tests.helpers import BN_MLP, accuracy, digits, load_model, make_task, run_trial, small_study, task_from
from trainables.methods import METHODS
from trainables.training.dense import DenseRun


@functools.cache
def trained():
    task = make_task(model=BN_MLP)
    return DenseRun(0).final(task).model.eval()


def renamed(before, change=lambda value: value):
    return {before + name: change(value) for name, value in trained().state_dict().items()}


def save_as_from_a_gpu(path):
    torch.save(renamed(""), path.with_suffix(".cpu"))
    with zipfile.ZipFile(path.with_suffix(".cpu")) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"X\x03\0\0\0cpu", b"X\x06\0\0\0cuda:0"))
    assert b"cuda:0" in path.read_bytes()


def brought(path, **changes):
    return {"model": BN_MLP | {"weights": path}, "train": {"epochs": 0, "batch_size": 64}} | changes


SAVERS = {
    "safetensors": lambda path: save_file(renamed(""), path),
    "state dict": lambda path: torch.save(trained().state_dict(), path),
    "old format": lambda path: torch.save(renamed(""), path, _use_new_zipfile_serialization=False),
    "DataParallel": lambda path: torch.save(renamed("module."), path),
    "compiled": lambda path: save_file(renamed("module._orig_mod."), path),
    "Lightning": lambda path: torch.save({"epoch": 3, "state_dict": renamed("model.")}, path),
    "checkpoint": lambda path: torch.save(
        {"model": renamed(""), "args": argparse.Namespace(lr=1), "best": np.float64(0.9), "optimizer": {}},
        path,
    ),
    "GPU": save_as_from_a_gpu,
}


@pytest.mark.parametrize("how", SAVERS)
def test_every_way_of_saving_gives_the_same_model(how, tmp_path):
    SAVERS[how](tmp_path / "net.pt")
    task = make_task(**brought(tmp_path / "net.pt"))
    torch.testing.assert_close(task.initial_model(5).state_dict(), trained().state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_read_as_float32(half, tmp_path):
    save_file(renamed("", lambda v: v.to(half) if v.is_floating_point() else v), tmp_path / "net")
    weight = make_task(**brought(tmp_path / "net")).initial_model(0).fc1.weight
    assert torch.equal(weight, trained().fc1.weight.to(half).float())


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_code_in_the_file_never_runs(tmp_path):
    torch.save({"model": renamed(""), "trap": Trap(tmp_path / "ran")}, tmp_path / "net.pt")
    with pytest.raises(InputError, match="holds more than tensors"):
        make_task(**brought(tmp_path / "net.pt"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (trained, "state_dict"),
        (lambda: {k: v for k, v in renamed("").items() if k != "fc2.weight"}, "file lacks fc2.weight"),
        (lambda: renamed("") | {"extra.bias": torch.ones(1)}, "model has no extra.bias"),
        (
            lambda: renamed("") | {"fc1.weight": torch.ones(3, 64)},
            r"fc1.weight \(file \[3, 64\], model \[24, 64",
        ),
        (lambda: renamed("") | {"out.bias": torch.full([10], torch.nan)}, "out.bias .* NaN"),
        (lambda: renamed("") | {"out.weight": torch.ones(7, 20)}, "out does not fit the data's 10 classes"),
    ],
)
def test_a_mismatch_names_the_keys(stored, words, tmp_path):
    torch.save(stored(), tmp_path / "net.pt")
    with pytest.raises(InputError, match=words):
        make_task(**brought(tmp_path / "net.pt"))


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    save_file(renamed(""), path := tmp_path_factory.mktemp("weights") / "net.safetensors")
    return path


def test_with_no_epochs_the_weights_are_the_dense_model(weights, tmp_path):
    task = make_task(**brought(weights))
    dense = run_trial(task, "dense", {}, None, tmp_path / "model")
    assert dense.figures["test_accuracy"] == accuracy(trained(), digits().test)
    assert dense.figures["train_macs"] == 0
    assert read_study(small_study(**brought(weights))).methods["spectral"].space["init"].grid() == ("dense",)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_trains_what_it_must_and_no_more(method, weights, tmp_path):
    task = make_task(**brought(weights, finetune=0, method_epochs=2))
    values = {"edmd": {"rank": 4}, "spectral": {"init": "dense"}}.get(method, {})
    outcome = run_trial(task, method, values, 0.6, tmp_path / "model")
    assert outcome.status == "complete" and "no diagnostics" not in outcome.message, outcome.message
    trains = method in ("hgnp", "spectral", "taylor", "scratch")
    assert len(outcome.history) == 2 * trains
    assert (outcome.figures["train_macs"] > 0) == (trains or method in ("koopman", "slimming"))
    if method in ("koopman", "magnitude"):
        left = load_model(tmp_path / "model").fc1.weight
        assert outcome.solved["epoch"] == (method == "koopman")
        assert torch.equal(left[left != 0], trained().fc1.weight[left != 0]) == (method == "magnitude")


def test_other_weights_in_the_same_file_make_the_stages_miss(weights, tmp_path):
    save_file(renamed("module."), path := tmp_path / "net")
    assert make_task(**brought(path)).fingerprint == make_task(**brought(weights)).fingerprint
    save_file(renamed("") | {"out.bias": torch.zeros(10)}, path)
    assert make_task(**brought(path)).fingerprint != make_task(**brought(weights)).fingerprint


def test_the_normalisation_that_the_weights_were_trained_with_is_found(weights, tmp_path):
    train = digits().train
    standardised = (train.inputs - train.mean) / train.std
    for name, x, how in (("raw", train.inputs.astype(float), "standard"), ("ready", standardised, "none")):
        np.savez(tmp_path / f"{name}.npz", x=x, y=train.targets)
        task = task_from(**brought(weights, data={"path": tmp_path / f"{name}.npz"}))
        assert f"`normalize: {how}`" in task.notes[0]
        assert accuracy(task.initial_model(0), task.data.test) > 0.9


def test_no_epochs_need_trained_weights(weights, tmp_path):
    with pytest.raises(InputError, match=r"or model\.weights"):
        read_study(small_study(train={"epochs": 0}))
    (tmp_path / "net.py").write_text(
        "from torch import nn, full\n"
        "def build(load):\n"
        "    net = nn.Sequential(nn.Flatten(), nn.Linear(64, 10, bias=False))\n"
        "    load and net.load_state_dict({'1.weight': full([10, 64], load)})\n"
        "    return net\n"
    )
    study = {"model": {"factory": f"{tmp_path}/net.py:build", "args": {"load": 0}}, "train": {"epochs": 0}}
    with pytest.raises(InputError, match="factory's model is untrained"):
        make_task(**study)
    study["model"]["args"]["load"] = 0.5
    assert make_task(**study).initial_model(0)[1].weight.mean() == 0.5
