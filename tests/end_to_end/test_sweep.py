"""A sweep from the command line, extended from Python, and what MLflow then shows of it."""

import math

import pandas as pd
import pytest

import prunetune
from orchestrator.ledger.folder import StudyFolder
from orchestrator.tracking.description import DESCRIPTION_TAG
from search_spaces.reading.yaml_text import dump
from tests.support.browser import browser_page
from tests.support.helpers import FIVE, PRUNETUNE, assert_mlflow_mirrors, command, mlflow_runs, small_study
from tests.support.servers import free_port, running, wait_until
from tests.support.tiny_transformers import text_study

pytestmark = pytest.mark.slow

STUDY = small_study(
    name="small", train={"epochs": 3, "batch_size": 256, "lr": 0.1}, budgets=[0.5], seeds=[0, 1], trials=1
)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    ((home := tmp_path_factory.mktemp("sweep")) / "study.yaml").write_text(dump(STUDY))
    ran = command("sweep", "study.yaml", "--set", "sweep.values=3", cwd=home)
    assert ran.returncode == 0, ran.stderr
    return home / "studies" / "small-sweep", ran.stdout


def test_every_point_has_its_line_and_every_method_its_sentence_and_figure(swept):
    folder, printed = swept
    table, trials = pd.read_csv(folder / "sensitivity.csv"), prunetune.load(folder).trials
    assert table.fillna({"setting_2": ""}).groupby(["method", "setting", "setting_2"]).size().to_dict() == {
        ("spline", "rho", ""): 3,
        ("hgnp", "mu", "bound"): 9,
        ("edmd", "dictionary_size", "rank"): 9,
        ("spectral", "percentile", ""): 3,
        ("koopman", "epoch", ""): 3,
    }
    assert set(trials["status"]) == {"complete"} and set(table["seeds"]) == {2}
    for line in table.itertuples():
        own = trials[(trials["trial"] == line.trial) | (trials["confirms"] == line.trial).fillna(False)]
        assert set(own[f"param.{line.setting}"]) == {line.value}
        assert [line.val_score, line.size] == pytest.approx(own[["val_score", "size"]].mean().tolist())
    for _, own in table.groupby("method"):
        assert own["val_score"][own["best"]].tolist() == [pytest.approx(own["val_score"].max())]
    assert table.query("method == 'spectral'")["size"].is_monotonic_decreasing
    assert table["margin"].notna().all() and len([*folder.glob("figures/sweep-*.pdf")]) == 5
    assert all(f"\n{method} " in printed for method in FIVE)


def test_a_sweep_recommends_no_model_and_exports_one_that_is_named(swept, tmp_path):
    results = prunetune.load(swept[0])
    with pytest.raises(prunetune.InputError, match="a sweep recommends no model"):
        results.export(tmp_path / "model.safetensors")
    assert results.recommendations.empty
    assert results.export(tmp_path / "model.safetensors", method="spline").description["method"] == "spline"


def test_a_sweep_is_extended_and_no_finished_trial_runs_again(swept):
    folder, _ = swept
    before = prunetune.load(folder).trials
    results = prunetune.sweep(folder.parents[1] / "study.yaml", folder, methods="magnitude", quiet=True)
    assert results.trials["seconds"][: len(before)].tolist() == before["seconds"].tolist()
    assert len(results.trials) == len(before) + 3 * 2 and set(results.sensitivity["method"]) == FIVE | {
        "magnitude"
    }
    assert_mlflow_mirrors(folder, results.trials)
    with pytest.raises(prunetune.InputError, match=r"train\.lr"):
        prunetune.sweep(STUDY, folder, overrides=["train.lr=0.3"])


def test_mlflow_has_one_run_for_each_point_and_plots_each_grid(swept):
    folder, _ = swept
    _, (parent,), children = mlflow_runs(folder)
    by_trial = {int(run.data.tags["trial"]): run.data for run in children}
    for line in prunetune.load(folder).sensitivity.query("method == 'hgnp'").itertuples():
        run = by_trial[line.trial]
        assert (
            run.metrics["mean_val_accuracy"] == line.val_score and run.tags["best"] == str(line.best).lower()
        )
        assert (
            run.metrics["log10_mu"] == math.log10(line.value) and float(run.params["bound"]) == line.value_2
        )
    link = (
        parent.data.tags[DESCRIPTION_TAG]
        .partition("**hgnp.**")[2]
        .partition("[Charts](")[2]
        .partition(")")[0]
    )
    home, log = f"http://127.0.0.1:{(port := free_port())}", StudyFolder(folder).logs / "printed.log"
    with running([PRUNETUNE, "ui", folder, "--port", port], log), browser_page(home) as page:
        wait_until(lambda: home in log.read_text())
        page.goto(f"{home}/{link}")
        page.get_by_text("9 matching runs").wait_for()
        page.locator(".contourlayer path").first.wait_for(state="attached")
        page.locator(".parcoords .dimension").nth(3).wait_for(state="attached")


def test_the_plan_lists_the_grids_and_runs_nothing(tmp_path):
    ran = command("sweep", "quickstart", "--dry-run", "--refit", "--method", "spline", cwd=tmp_path)
    assert (
        "rho: 0.01 | 0.02 | 0.05 | 0.1 | 0.4" in ran.stdout
        and "20 points in 2 cells, each on 3" in ran.stdout
    )
    assert "Time  about" in ran.stdout and not [*tmp_path.iterdir()]


@pytest.mark.exhaustive
def test_the_grid_that_is_reported_is_the_one_that_ran_after_the_layers_were_timed(tmp_path):
    changes = ["size=latency", "seeds=[0]", "sweep.values=3", "train.epochs=1"]
    results = prunetune.sweep("quickstart", tmp_path, methods="edmd", overrides=changes, quiet=True)
    assert len(results.sensitivity) == len(results.trials.query("method == 'edmd'")) == 9


@pytest.mark.exhaustive
def test_a_transformer_that_comes_trained(tmp_path):
    study = text_study(tmp_path, budgets=[0.6], sweep={"values": 3})
    results = prunetune.sweep(study, tmp_path / "out", quiet=True)
    assert results.sensitivity.groupby("method")["val_score"].count().to_dict() == {
        "spline": 3,
        "hgnp": 9,
        "edmd": 9,
        "spectral": 3,
    }
    assert "epoch has one value at most" in (results.path / "report.html").read_text("utf-8")
