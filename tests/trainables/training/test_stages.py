import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
import torch

from search_spaces.data import DataSpec
from search_spaces.study_file import read_study
from tests.helpers import BN_MLP, command, make_task, small_study
from trainables.data import load_data
from trainables.methods.koopman import KoopmanModes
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
        Task.of_study(read_study(small_study()), load_data(DataSpec(name="digits", split_seed=1)), tmp_path),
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
