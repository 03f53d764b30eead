"""Weights as people save them, and studies that train no dense model."""

import argparse
import collections
import copy
import functools
import os
import pickle
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import save_file
from torch import nn
from torch.nn.utils import parametrizations, prune

from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from tests.support.helpers import (
    BN_MLP,
    accuracy,
    digits,
    load_model,
    make_task,
    run_trial,
    small_study,
    task_from,
)
from trainables.methods.registry import METHODS
from trainables.models.loading.weights_file import read_tensors
from trainables.models.origin import Origin, content_hash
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


class Settings(dict):
    pass


def cluttered():
    recent, history = collections.deque([torch.ones(1)]), collections.defaultdict(list, loss=[1.0])
    others = {
        "recent": recent,
        "history": history,
        "settings": Settings(lr=0.1),
        "seen": {1},
        "at": Path("a"),
    }
    return others | {
        "optimizer": torch.optim.Adam(trained().parameters()),
        "state_dict": trained().state_dict(),
    }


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
    "containers": lambda path: torch.save(cluttered(), path),
    "containers, old format": lambda path: torch.save(
        cluttered(), path, _use_new_zipfile_serialization=False
    ),
    "containers, protocol 5": lambda path: torch.save(cluttered(), path, pickle_protocol=5),
    "plain pickle": lambda path: path.write_bytes(pickle.dumps(cluttered())),
    "whole model": lambda path: torch.save(trained(), path),
    "whole model, old format": lambda path: torch.save(trained(), path, _use_new_zipfile_serialization=False),
    "TorchScript": lambda path: torch.jit.trace(trained(), digits().example()).save(path),
    "a mask of its own": lambda path: torch.save(renamed("") | {"fc1.weight_mask": torch.ones(24, 64)}, path),
    "list": lambda path: torch.save([3, renamed("")], path),
    "averaged": lambda path: torch.save(torch.optim.swa_utils.AveragedModel(trained()).state_dict(), path),
    "inner wrappers": lambda path: save_file(
        {k.replace(".", ".module."): v for k, v in renamed("").items()}, path
    ),
    "beside its average": lambda path: torch.save(
        {"ema": renamed("", torch.ones_like), "own": renamed("")}, path
    ),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("how", SAVERS)
def test_every_way_of_saving_gives_the_same_model(how, tmp_path):
    SAVERS[how](tmp_path / "net.pt")
    task = make_task(**brought(tmp_path / "net.pt"))
    torch.testing.assert_close(task.initial_model(5).state_dict(), trained().state_dict(), rtol=0, atol=0)


def test_what_is_left_out_is_named(tmp_path):
    extra = {"criterion.weight": torch.ones(3), "model.total_ops": torch.zeros(1)}
    moments = {"state": [{"exp_avg": torch.ones(1)} for _ in range(4)]}
    torch.save({"state_dict": renamed("model.") | extra, "optimizer": moments}, tmp_path / "net.pt")
    assert make_task(**brought(tmp_path / "net.pt")).notes[0] == (
        "Left out 6 tensors of the file, beside the model's: state_dict.criterion.weight, "
        "state_dict.model.total_ops, optimizer.*."
    )


UTILITIES = {
    "prune": lambda layer: prune.ln_structured(
        prune.l1_unstructured(layer, "weight", 0.3), "weight", 2, 2, 0
    ),
    "weight_norm": nn.utils.weight_norm,
    "weight_norm, whole": lambda layer: nn.utils.weight_norm(layer, dim=None),
    "pruned weight_norm": lambda layer: prune.l1_unstructured(nn.utils.weight_norm(layer), "weight_v", 0.3),
    "spectral_norm": nn.utils.spectral_norm,
    "new weight_norm": lambda layer: parametrizations.weight_norm(layer, dim=1),
    "new spectral_norm": parametrizations.spectral_norm,
}


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("utility", UTILITIES)
def test_computed_weights_in_a_file_load_into_the_plain_model(utility, tmp_path):
    model, x = copy.deepcopy(trained()), digits().example()
    UTILITIES[utility](model.fc2)
    for parameter in model.fc2.parameters():
        parameter.data *= torch.rand_like(parameter) + 0.5
    model.eval()(x)  # Stacked utilities take one call to catch up.
    torch.save(model.state_dict(), tmp_path / "net.pt")
    task = make_task(**brought(tmp_path / "net.pt"))
    torch.testing.assert_close(task.initial_model(0).eval()(x), model(x), rtol=1e-4, atol=1e-4)
    assert "Left out" not in " ".join(task.notes)


CONSTRAINED = """
import torch
from torch import nn
def build():
    hidden = nn.utils.parametrizations.orthogonal(nn.Linear(64, 16))
    net = nn.Sequential(nn.Flatten(), hidden, nn.ReLU(), nn.utils.spectral_norm(nn.Linear(16, 10)))
    net.register_buffer("causal", torch.full((4, 4), -torch.inf).triu(1))
    return net
"""


def test_a_factorys_own_parametrisation_and_an_infinite_mask_load(tmp_path):
    (tmp_path / "net.py").write_text(CONSTRAINED)
    model, x = runpy.run_path(tmp_path / "net.py")["build"](), digits().example()
    model(x).square().sum().backward()
    torch.optim.SGD(model.parameters(), 0.01).step()
    torch.save(model.eval().state_dict(), tmp_path / "net.pt")
    task = make_task(model={"factory": f"{tmp_path}/net.py:build", "weights": tmp_path / "net.pt"})
    torch.testing.assert_close(task.initial_model(0)(x), model(x), rtol=1e-4, atol=1e-4)
    assert torch.equal(task.initial_model(0).causal, model.causal) and "1.weight and 1 more" in task.notes[0]
    assert run_trial(task, "l1", {}, 0.5, tmp_path / "model").status == "complete"


def test_the_hash_that_format_1_stored_is_that_of_the_model_with_its_computed_weights(tmp_path):
    (tmp_path / "net.py").write_text(CONSTRAINED)
    model = runpy.run_path(tmp_path / "net.py")["build"]()
    torch.save(model.state_dict(), tmp_path / "net.pt")
    origin = make_task(model={"factory": f"{tmp_path}/net.py:build", "weights": tmp_path / "net.pt"}).origin
    as_written = content_hash(Origin(origin.build, model.state_dict(), code=origin.code), model)
    assert origin.content_as_written() == as_written != origin.content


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


class QuietTrap(Trap):
    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("zipped", [True, False])
def test_a_call_that_the_file_asks_for_is_left_unmade(zipped, tmp_path):
    stored = {"model": renamed(""), "trap": QuietTrap(tmp_path / "ran")}
    torch.save(stored, tmp_path / "net.pt", pickle_protocol=4, _use_new_zipfile_serialization=zipped)
    assert torch.equal(
        make_task(**brought(tmp_path / "net.pt")).initial_model(0).out.bias, trained().out.bias
    )
    assert not (tmp_path / "ran").exists()


@given(st.floats(0, 0.99), st.booleans())
def test_a_file_that_was_cut_short_is_said_to_be_damaged(tmp_path_factory, share, zipped):
    torch.save(
        cluttered(), path := tmp_path_factory.mktemp("cut") / "net.pt", _use_new_zipfile_serialization=zipped
    )
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="is damaged"):
        read_tensors(path)


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (lambda: {"epoch": 3}, "holds no tensors"),
        (lambda: {k: v for k, v in renamed("").items() if k != "fc2.weight"}, "file lacks fc2.weight"),
        (
            lambda: {k.replace("fc2", "mid"): v for k, v in renamed("").items()},
            "lacks fc2.* has no mid.weight",
        ),
        (lambda: {k: v for k, v in renamed("").items() if "running" not in k}, "lacks bn1.running_mean"),
        (lambda: functools.reduce(lambda inner, _: [inner], range(101), renamed("")), "more than 100 deep"),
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
    assert (outcome.figures["train_macs"] > 0) == (trains or method in ("koopman", "slimming", "sfp"))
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
