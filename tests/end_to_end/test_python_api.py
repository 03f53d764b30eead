import os
import subprocess
import sys

import pandas as pd
import pytest
import torch

import prunetune
from tests.support.helpers import assert_mlflow_mirrors, command, digits, small_study
from tests.trainables.models.adapting.test_own_models import own

FINETUNE = {"epochs": 1, "distill": 0.5, "warmup_epochs": 0.2, "lr": [0.05, 0.01]}
STUDY = small_study(trials=4, seeds=[0, 1], methods=["spline", "edmd"], finetune=FINETUNE)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """With a cache of its own, since a test counts the stages that it computes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PRUNETUNE_CACHE", str(tmp_path_factory.mktemp("api-cache")))
        before = dict(os.environ)
        results = prunetune.run(prunetune.Study(**STUDY), out=tmp_path_factory.mktemp("api"), quiet=True)
        assert os.environ["HOME"] == before["HOME"] and not [name for name in os.environ if "TUNE_M" in name]
        yield results


def test_without_budgets_each_method_has_a_front_and_nothing_is_stopped(results):
    assert set(results.trials["status"]) == {"complete"} and results.trials["budget"].isna().all()
    searched = results.trials[results.trials["phase"] == "search"]
    for _, cell in searched.groupby("method"):
        assert len(cell) == 4 and cell["keep"].nunique() > 1
        for row in cell.itertuples():
            others = cell.drop(row.Index)
            beaten = ((others["keep"] <= row.keep) & (others["val_accuracy"] >= row.val_accuracy)).any()
            assert row.selected != beaten
    assert set(results.leaderboard["seeds"]) == {2}
    assert len(results.leaderboard) == searched["selected"].sum() + 2


def test_each_method_runs_as_published_and_then_refitted_from_one_calibration(results):
    for _, cell in results.trials.query("phase == 'search'").groupby("method"):
        assert cell["param.refit"].tolist()[:2] == [False, True]
        assert cell["pruned_score"].iloc[1] > cell["pruned_score"].iloc[0]
    assert set(results.trials["param.finetune.lr"].dropna()) == {0.05, 0.01}
    log = (results.path / "logs" / "study.log").read_text("utf-8")
    for stage in ("calibration after dense training (seed 0)", "the teacher's outputs (seed 0)"):
        assert log.count(f"{stage}: complete") == 1
    assert "Each method as published, and at its best" in (results.path / "report.html").read_text("utf-8")


def test_a_loaded_model_gives_its_accuracy_and_can_be_trained(results):
    loaded, test = prunetune.load(results.path), digits().test
    inputs = (torch.tensor(test.inputs) - loaded.normalization["mean"]) / loaded.normalization["std"]
    for row in loaded.trials[loaded.trials["selected"]].itertuples():
        model = loaded.load_model(row.trial)
        assert (model(inputs).argmax(1).numpy() == test.targets).mean() == row.test_accuracy
        model(inputs).sum().backward()
        assert model.out.weight.grad.any()
    with pytest.raises(prunetune.InputError, match="has no trial 999"):
        loaded.load_model(999)


def test_a_script_can_use_prunetune_beside_its_own_analysis_module(results, tmp_path):
    (tmp_path / "analysis.py").write_text("MINE = 7")
    script = f"import prunetune; print(len(prunetune.load({str(results.path)!r}).leaderboard) > 0)"
    script += "; import analysis; print(analysis.MINE)"
    ran = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert ran.stdout.split() == ["True", "7"], ran.stderr


def test_resuming_in_the_same_process_runs_only_what_was_added(results):
    old = results.trials
    new = prunetune.resume(results.path, overrides=["methods.random=", "trials=5"], quiet=True).trials
    same = ["trial", "method", "seed", "val_accuracy", "seconds", "mlflow_run_id"]
    pd.testing.assert_frame_equal(new[same][: len(old)], old[same])
    assert new[new["phase"] == "search"].groupby("method").size().to_dict() == {
        "edmd": 5,
        "random": 5,
        "spline": 5,
    }
    assert_mlflow_mirrors(results.path, new)


@pytest.mark.exhaustive
def test_a_method_with_only_failed_trials_ends_with_status_1(tmp_path):
    changes = [
        f"model={own('Fussy')}",
        "budgets=0.5",
        "methods=[l1]",
        "train.epochs=1",
        "seeds=0",
        "search.max_concurrent=1",
    ]
    ran = command("run", "quickstart", *(f"--set={change}" for change in changes), cwd=tmp_path)
    assert ran.returncode == 1 and "every trial of l1 failed" in ran.stderr
    assert "No result for l1 @ 0.5: failed: ValueError" in ran.stdout
    assert "Traceback" not in ran.stdout + ran.stderr
    assert "Traceback" in (tmp_path / "studies/quickstart/logs/study.log").read_text()


WORKER_DIARY = """
import os, time
import prunetune

class Brief(prunetune.UnitMethod):
    class Settings(prunetune.Settings):
        x: float = 0.5

    def score(self, model, layer):
        with open({diary!r}, "a") as diary:
            print(os.getpid(), file=diary)
        with open({diary!r}) as diary:
            time.sleep(0.4 if len(set(diary)) == 1 else 0)  # The study lasts until a second worker is up.
        return layer.weight.norm(dim=1)
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
def test_trials_that_are_shorter_than_a_workers_start_are_still_shared_by_two_workers(tmp_path):
    (tmp_path / "brief.py").write_text(WORKER_DIARY.format(diary=str(diary := tmp_path / "diary")))
    methods = {"brief": {"method": f"{tmp_path}/brief.py:Brief", "x": {"low": 0, "high": 1}}}
    search = {"sampler": "random", "max_concurrent": 2}
    prunetune.run(
        small_study(methods=methods, budgets=[0.5], trials=24, finetune=0, search=search),
        tmp_path / "out",
        quiet=True,
    )
    assert len(set(diary.read_text().split())) == 2
