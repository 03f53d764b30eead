import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
import torch

from search_spaces.data import DataSpec
from tests.helpers import BN_MLP, make_task
from trainables.data import load_data
from trainables.dense import DenseRun
from trainables.methods.koopman import KoopmanModes
from trainables.stages import Stage, build, fetch, is_cached
from trainables.task import Task


def test_a_stage_is_reused_by_a_study_that_differs_elsewhere(tmp_path):
    assert len(list(build(DenseRun(0), make_task(tmp_path)))) == 3
    assert (
        list(build(DenseRun(0), make_task(tmp_path, finetune={"epochs": 5}, budgets=[0.1], name="b"))) == []
    )


def test_any_input_that_changes_makes_it_miss(tmp_path, monkeypatch):
    task, stage = make_task(tmp_path), KoopmanModes(0, 1)
    fetch(stage, task)
    assert is_cached(stage, task) and is_cached(DenseRun(0), task)
    assert not is_cached(KoopmanModes(1, 1), task) and not is_cached(KoopmanModes(0, 2), task)
    assert not is_cached(stage, make_task(tmp_path, model=BN_MLP))
    assert not is_cached(stage, make_task(tmp_path, train={"epochs": 3, "batch_size": 64, "lr": 0.04}))
    assert not is_cached(stage, Task(task.study, load_data(DataSpec(name="digits", split_seed=1)), tmp_path))
    monkeypatch.setattr(DenseRun, "version", 2)
    assert not is_cached(stage, task)


def test_a_stage_that_is_cut_short_leaves_nothing(tmp_path):
    task = make_task(tmp_path)
    steps = build(DenseRun(0), task)
    next(steps)
    assert not is_cached(DenseRun(0), task)
    steps.close()
    assert not [path for path in (tmp_path / "stages").iterdir() if path.is_dir()]
    assert len(fetch(DenseRun(0), task).history()) == 3


@pytest.mark.parametrize("file", ["weights-3.safetensors", "manifest.json"])
def test_a_truncated_entry_is_computed_again(tmp_path, file):
    task = make_task(tmp_path)
    path = fetch(DenseRun(0), task).folder / file
    whole = path.read_bytes()
    path.write_bytes(whole[:100])
    fetch(DenseRun(0), task)
    assert len(path.read_bytes()) == len(whole)


def test_two_who_need_one_stage_compute_it_once(tmp_path):
    computed = []

    @dataclass(frozen=True)
    class Slow(Stage):
        title = "slow"

        def compute(self, task, shelf):
            computed.append(self)
            time.sleep(0.3)
            shelf.put("answer", {"x": torch.ones(1)})
            return []

    task = make_task(tmp_path)
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda _: fetch(Slow(0), task).get("answer")["x"].item(), range(2)))
    assert (answers, len(computed)) == ([1, 1], 1)
