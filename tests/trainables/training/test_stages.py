import json
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
import torch

from search_spaces.reading.study_file import read_study
from tests.support.helpers import BN_MLP, command, make_task, run_trial, small_study
from trainables.methods.koopman.method import KoopmanModes
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.stages import Stage, build, fetch, is_cached


def test_a_stage_is_reused_by_a_study_that_differs_elsewhere(tmp_path):
    assert len(list(build(DenseRun(0), make_task(tmp_path)))) == 3
    assert (
        list(build(DenseRun(0), make_task(tmp_path, finetune={"epochs": 5}, budgets=[0.1], name="b"))) == []
    )


def test_any_input_that_changes_makes_it_miss(tmp_path, monkeypatch):
    task, stage = make_task(tmp_path), KoopmanModes(0, 1)
    fetch(stage, task)
    assert is_cached(stage, task) and not is_cached(DenseRun(0), task)  # Only later epochs wait for that.
    assert not is_cached(KoopmanModes(1, 1), task) and not is_cached(KoopmanModes(0, 2), task)
    fetch(KoopmanModes(0, 2), task)
    assert is_cached(DenseRun(0), task)
    assert not is_cached(stage, make_task(tmp_path, model=BN_MLP))
    assert not is_cached(stage, make_task(tmp_path, train={"epochs": 3, "batch_size": 64, "lr": 0.04}))
    assert not is_cached(
        stage,
        Task.of_study(read_study(small_study(data={"name": "digits", "split_seed": 1})), tmp_path),
    )
    monkeypatch.setattr(DenseRun, "version", DenseRun.version + 1)
    assert not is_cached(stage, task)


@pytest.mark.parametrize("file", ["weights-3.*", "manifest.json"])
@pytest.mark.parametrize("damage", ["truncated", "zeroed", "deleted"])
def test_a_damaged_entry_is_computed_again(tmp_path, file, damage):
    task = make_task(tmp_path)
    result = fetch(DenseRun(0), task)
    expected, (path,) = result.get("weights-3"), result.folder.local.glob(file)
    whole = path.read_bytes()
    path.write_bytes(whole[:100] if damage == "truncated" else whole[:-40] + bytes(40))
    if damage == "deleted":
        path.unlink()
    torch.testing.assert_close(fetch(DenseRun(0), task).get("weights-3"), expected, rtol=0, atol=0)
    assert path.read_bytes() == whole


def test_the_cache_command_lists_and_clears_all_but_a_stage_under_way(tmp_path):
    task = make_task(tmp_path)
    fetch(DenseRun(0), task)
    next(under_way := build(DenseRun(1), task))
    (tmp_path / "stages" / "mine").mkdir()
    listing = command("cache", "--storage", tmp_path, cwd=tmp_path).stdout
    assert "dense training (seed 0)" in listing and "unfinished" in listing and "2 stages" in listing
    assert "Deleted 1 stage, " in command("cache", "--storage", tmp_path, "--clear", cwd=tmp_path).stdout
    assert len(list(under_way)) == 2 and (tmp_path / "stages" / "mine").exists()
    assert is_cached(DenseRun(1), task) and not is_cached(DenseRun(0), task)


def test_two_who_need_one_stage_compute_it_once(tmp_path):
    computed = []

    @dataclass(frozen=True)
    class Slow(Stage):
        title = "slow"

        def compute(self, task, writer):
            computed.append(self)
            time.sleep(0.3)
            writer.put("answer", {"x": torch.ones(1)})
            return []

    task = make_task(tmp_path)
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda _: fetch(Slow(0), task).get("answer")["x"].item(), range(2)))
    assert (answers, len(computed)) == ([1, 1], 1)


def stored_epochs(task):
    files = fetch(DenseRun(0), task).folder.local.glob("weights-*")
    return sorted(int(file.name.partition(".")[0].removeprefix("weights-")) for file in files)


@pytest.mark.parametrize(
    ("methods", "epochs"),
    [
        (["l1", "hgnp", "edmd", "spectral"], [8]),
        ({"magnitude": {"epoch": [2, 5]}}, [2, 5, 8]),
        ({"koopman": {"epoch": 6}}, [1, 2, 3, 5, 6, 8]),
        (["spline"], [*range(1, 9)]),
    ],
)
def test_the_dense_run_keeps_the_epochs_that_the_methods_need(tmp_path, methods, epochs):
    task = make_task(tmp_path, train={"epochs": 8, "batch_size": 512}, methods=methods, budgets=[0.5])
    assert stored_epochs(task) == epochs
    if "koopman" in methods:
        assert run_trial(task, "koopman", {"epoch": 6}, 0.5, tmp_path / "model").status == "complete"
        assert not list(tmp_path.glob("stages/DenseReplay*"))


def test_a_later_study_gets_an_epoch_that_the_cached_run_lacks(tmp_path):
    assert stored_epochs(make_task(tmp_path / "shared", methods=["l1"])) == [3]
    found, wanted = (
        DenseRun(0).after(2, make_task(tmp_path / cache, methods=["magnitude"]))
        for cache in ("shared", "own")
    )
    torch.testing.assert_close(found.model.state_dict(), wanted.model.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(found.rest.optimizer_state, wanted.rest.optimizer_state, rtol=0, atol=0)
    assert found.spent == wanted.spent and len(list(tmp_path.glob("*/stages/DenseReplay*/"))) == 1


CONFIGURED = """
import json, pathlib, torch
from torch import nn

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.config = config = json.loads(pathlib.Path(__file__).with_name("config.json").read_text())
        self.hidden, self.out = nn.Linear(64, 64), nn.Linear(64, 10)
        self.rest = nn.Sequential(
            nn.BatchNorm1d(64, momentum=config["momentum"]),
            getattr(nn, config["act"])(),
            nn.Dropout(config["drop"]),
        )
        self.order = torch.arange(64).roll(config["shift"])
        nn.init.normal_(self.hidden.weight, std=config["std"])
        nn.init.zeros_(self.out.weight)  # So the outputs alone tell nothing.

    def forward(self, x):
        x = x.flatten(1)[:, self.order]
        y = self.rest(self.hidden(x))
        return self.out(y + (x if self.config["skip"] else y))
"""
CONFIG = {"momentum": 0.1, "act": "ReLU", "drop": 0.1, "shift": 0, "std": 0.1, "skip": True, "unused": 0}
EDITS = {"momentum": 0.2, "act": "Tanh", "drop": 0.2, "shift": 1, "std": 0.2, "skip": False, "unused": 1}


@pytest.mark.parametrize("edit", EDITS.items(), ids=EDITS)
def test_the_cache_is_keyed_by_what_a_factorys_model_computes(tmp_path, edit):
    def fingerprint(config):
        (tmp_path / "config.json").write_text(json.dumps(config))
        return make_task(model={"factory": f"{tmp_path}/net.py:Net"}).fingerprint

    (tmp_path / "net.py").write_text(CONFIGURED + f"# {tmp_path}")
    assert (fingerprint(CONFIG) == fingerprint(CONFIG | dict([edit]))) == (edit[0] == "unused")
