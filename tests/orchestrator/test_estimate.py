"""What the estimate counts, against what real trials train and store. Its seconds are for the benchmarks."""

from pathlib import Path

import pytest
from rich.console import Console

from orchestrator.estimate import estimate
from orchestrator.search.plan import make_plan
from prunetune.cli.dry_run import show_dry_run
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.study_file import read_study
from tests.support.helpers import BN_MLP, MLP, make_task, run_trial, small_study
from trainables.methods.registry import make_method
from trainables.storage.stage_files import cached_stages
from trainables.training.dense import DenseRun
from trainables.training.losses import Loss
from trainables.training.stages import fetch

OWN_METHOD = Path(__file__).parents[2] / "examples" / "my_method.py"
TRAIN = {"epochs": 2, "batch_size": 256, "lr": 0.02, "optimizer": "adam"}
VALUES = {
    "magnitude": {"epoch": 1, "rewind": True},
    "koopman": {"epoch": 1},
    "spectral": {"protocol": "pre", "percentile": None},
    "edmd": {"span": "fc1:act3", "rank": 4},
    "obs": {"refit": True},
}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("trainables.training.forecast._SECONDS_A_TIMING", 0.005)  # No test reads the seconds.
    return tmp_path / "cache"


def plan_of(**changes):
    return make_plan(read_study(small_study(train=TRAIN, **{"budgets": [0.5], "methods": ["l1"]} | changes)))


@pytest.mark.parametrize("name", SETTINGS)
def test_each_methods_epochs_and_stages_are_those_of_its_real_trial(name, tmp_path):
    model, finetune = BN_MLP if name == "slimming" else MLP, {"epochs": 1, "distill": 0.5}
    task = make_task(model=model, train=TRAIN, finetune=finetune, method_epochs=3, effort="equal")
    values = VALUES.get(name, {})
    method = make_method(name, values, task, 0, 0.8)
    outcome = run_trial(task, name, values, 0.8, tmp_path / "model")
    assert outcome.status == "complete"
    assert method.forecast().epochs == len(outcome.history)
    for stage in method.all_stages():
        foreseen, real = stage.forecast(task), fetch(stage, task)
        assert foreseen.epochs == len(real.history())
        stored = sum(file.size for file in real.folder.files().values())
        assert foreseen.stored_bytes == pytest.approx(stored, rel=0.5, abs=5000), stage


@pytest.mark.parametrize(
    ("changes", "rows"),
    [
        ({}, 1 + 3 + 1),  # The dense model, the search and the control.
        ({"seeds": [0, 1, 2], "budgets": [0.5, 0.3]}, 3 + 2 * (3 + 2) + 3),
        ({"seeds": [0, 1], "search": {"confirm": "all"}, "finetune": 0}, 2 + 2 * 3),
        ({"trials": 100, "budgets": []}, 1 + 100 + 1),
        ({"methods": ["slimming"]}, 1 + 1),  # It is ruled out.
    ],
)
def test_it_counts_the_search_its_confirmations_and_the_control(changes, rows):
    plan = plan_of(**{"trials": 3} | changes)
    assert estimate(plan).rows == pytest.approx(rows)


def test_it_writes_nothing_and_leaves_out_cached_stages(cache):
    plan = plan_of(seeds=[0, 1], search={"max_concurrent": 1})
    cold = estimate(plan)
    assert not cache.exists() and (cold.stages_cached, cold.workers) == (0, 1)
    fetch(DenseRun(0), plan.task)
    warm, (stage,) = estimate(plan), cached_stages(plan.task.storage)
    assert warm.stages_cached == 1
    assert cold.stage_bytes - warm.stage_bytes == pytest.approx(stage.size, rel=0.2)


def printed(address=None, **changes):
    console = Console(record=True, width=200)
    show_dry_run(console, read_study(small_study(train=TRAIN, **changes)), address)
    return console.export_text()


def test_it_says_what_it_cannot_know():
    assert "Time  about" in (plain := printed(methods=["l1"])) and "cluster" not in plain
    said = printed("auto", methods={"mine": {"method": f"{OWN_METHOD}:Spread"}}, resources={"cpu": 512})
    assert "for this machine alone" in said and "The time that mine takes" in said


def test_a_metric_that_needs_every_class_does_not_prevent_it():
    assert "Time  about" in printed(methods=["l1"], metric="auc")


def test_the_plan_stands_where_the_model_cannot_train(monkeypatch):
    monkeypatch.setattr(Loss, "__call__", lambda *_, **__: 1 / 0)
    said = printed(methods=["l1"])
    assert "At most 8 search trials" in said and "No estimate" in said and "ZeroDivisionError" in said
