"""Regression, segmentation and several inputs, from the command line to a report, MLflow and an export."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import optuna
import pandas as pd
import pytest
import torch
from mlflow import pyfunc

import prunetune
from orchestrator.ledger.folder import sqlite_url
from search_spaces.reading.yaml_text import dump
from tests.support.helpers import FIVE, OWN_TASKS, command, mlflow_runs, own_task_code, small_study, task_from
from tests.support.own_tasks import fusion_arrays
from tests.trainables.checkpoint.test_model_file import METHOD

pytestmark = pytest.mark.slow


def run(study_file, *changes):
    ran = command(
        "run",
        study_file.name,
        "--out",
        study_file.stem,
        *(f"--set={each}" for each in changes),
        cwd=study_file.parent,
    )
    assert ran.returncode == 0 and "MLflow lacks" not in ran.stdout, ran.stdout + ran.stderr
    return prunetune.load(study_file.with_suffix("")), ran.stdout


def exported(results, *limits):
    ran = command("export", ".", "--out", "model.onnx", *limits, cwd=results.path)
    assert ran.returncode == 0, ran.stderr
    about = json.loads((results.path / "model.onnx.json").read_text("utf-8"))
    return onnxruntime.InferenceSession(results.path / "model.onnx"), about


def logged_models(results):
    client, (parent,), _ = mlflow_runs(results.path)
    models = client.search_logged_models([parent.info.experiment_id])
    return {int(model.params["trial"]): model.artifact_location for model in models}


@pytest.fixture(scope="module")
def diabetes(prepared):
    return run(prepared / "regression.yaml", "seeds=[0, 1]", "diagnostics=false", "search.max_concurrent=1")


def test_the_least_error_wins_in_the_search_the_ledger_and_the_report(diabetes):
    results, output = diabetes
    searched = results.trials.query("phase == 'search' and status == 'complete'")
    assert (
        searched.groupby("method")["val_score"].idxmin().sort_values().tolist()
        == searched.index[searched["selected"]].tolist()
    )
    assert (
        set(searched["method"]) > FIVE
        and searched["method"].nunique() == 17
        and results.targets == ["progression"]
    )
    assert set(results.trials["metric"]) == {"rmse"} and results.trials["val_accuracy"].isna().all()
    assert results.leaderboard["test_score"].between(45, 68).all()  # Guessing the mean gives 71.6.
    for _, contest in results.leaderboard[1:-1].groupby("kind"):
        assert contest["test_score"].is_monotonic_increasing
        assert contest["val_score"][contest["val_rank"].idxmin()] == contest["val_score"].min()

    cell = optuna.load_study(study_name="spline @ 0.3", storage=sqlite_url(results.path / "study.db"))
    assert cell.best_value == searched.query("method == 'spline'")["val_score"].min()
    page = (results.path / "report.html").read_text("utf-8")
    for text in (page, output):
        assert "RMSE in the units of progression; lower is better" in text and " accuracy" not in text
    assert "Test RMSE (lower is better)" in (results.path / "figures" / "score-size.svg").read_text("utf-8")


def test_mlflow_names_the_metric_and_sorts_by_it(diabetes):
    results, _ = diabetes
    client, (parent,), _ = mlflow_runs(results.path)
    for row in results.trials.query("status == 'complete'").itertuples():
        metrics = client.get_run(row.mlflow_run_id).data.metrics
        assert (metrics["val_rmse"], metrics["test_rmse"]) == (row.val_score, row.test_score)
        assert "val_accuracy" not in metrics
    view = client.get_experiment(parent.info.experiment_id).tags["mlflow.sharedViewState.trials"]
    assert (
        json.loads(json.loads(view)["state"]).items()
        >= {"orderByKey": "metrics.`val_rmse`", "orderByAsc": True}.items()
    )


def test_the_export_and_the_logged_model_give_the_reported_error_in_the_targets_units(diabetes, prepared):
    results, _ = diabetes
    session, about = exported(results)
    assert about["trial"] == results.recommendations["trial"][0]
    test = task_from(prepared / "regression.yaml").data.test
    assert set(test.targets[:, 0]) <= set(pd.read_csv(prepared / "files/diabetes.csv")["progression"])
    inputs, logged = test.inputs, pyfunc.load_model(logged_models(results)[about["trial"]])
    for predicted in (session.run(["output"], {"input": inputs})[0], logged.predict(inputs)):
        assert np.sqrt(np.mean((predicted - test.targets) ** 2)) == pytest.approx(
            about["test_score"], rel=1e-4
        )
    with pytest.raises(prunetune.InputError, match=r"lower is better\. Use --max-score"):
        results.export(results.path / "model.pt2", min_accuracy=0.9)


@pytest.mark.exhaustive
def test_the_segmentation_example_is_ranked_by_its_iou_and_exported(prepared):
    results, output = run(prepared / "segmentation.yaml", "seeds=0", "trials=1")
    status = results.trials.set_index("method")["status"]
    assert status.pop("edmd") == "not_applicable" and set(status) == {"complete"}
    assert "no fully connected hidden layers" in output and results.leaderboard["test_score"].min() > 0.5
    assert "Test IoU %" in (results.path / "report.html").read_text("utf-8")
    assert len(Path(prepared / "my_task.py").read_text().splitlines()) < 40

    session, about = exported(results, "--min-score", "0.5")
    test = task_from(prepared / "segmentation.yaml").data.test
    found = session.run(None, {"input": test.inputs})[0].argmax(axis=1).astype(bool)
    masks = test.targets.astype(bool)
    assert (found & masks).sum() / (found | masks).sum() == pytest.approx(about["test_score"], abs=1e-3)
    assert about["size"] <= 0.5 and about["outputs"]["output"]["shape"] == ["batch", 2, 24, 24]


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["tuple", "one dict"])
def test_several_inputs_reach_the_export_and_mlflows_signature(form, tmp_path):
    data = own_task_code("fusion_data", form=form)
    study = small_study(
        model=own_task_code("Fusion"), data=data, metric="auc", budgets=[0.5], trials=1, methods=["l1"]
    )
    (tmp_path / "study.yaml").write_text(dump(study))
    results, _ = run(tmp_path / "study.yaml", "search.max_concurrent=1")
    assert results.trials[["val_accuracy", "val_score", "speedup"]].notna().all(axis=None)
    session, about = exported(results)
    assert about["inputs"] == {
        "picture": {"shape": ["batch", 1, 5, 5], "dtype": "float32"},
        "word": {"shape": ["batch"], "dtype": "int64"},
    }
    logged = pyfunc.load_model(logged_models(results)[about["trial"]])
    assert [(each.name, each.shape) for each in logged.metadata.signature.inputs] == [
        ("picture", (-1, 1, 5, 5)),
        ("word", (-1,)),
    ]
    picture, word, _ = fusion_arrays(11)
    arrays, expected = (
        {"word": word.numpy(), "picture": picture.numpy()},
        results.load_model(about["trial"])(picture, word),
    )
    for found in (session.run(None, arrays)[0], logged.predict(arrays)):
        torch.testing.assert_close(torch.from_numpy(found), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.exhaustive
def test_a_methods_own_layer_and_figure_outlive_the_users_files(tmp_path):
    change = "model.sign = Damped(model.sign, 0.7); pruned.figures['damping'] = 0.7"
    (tmp_path / "prunetune").mkdir()  # As a clone would be, which is not the package.
    (tmp_path / "method.py").write_text(METHOD.format(change=change))
    study = {
        "task": f"{OWN_TASKS}:Joint",
        "model": own_task_code("TwoHeads"),
        "data": own_task_code("two_targets"),
    }
    study |= {"budgets": [0.9], "trials": 1, "methods": {"mine": {"method": "method.py:Altering"}}}
    (tmp_path / "study.yaml").write_text(dump(small_study(**study)))
    results, _ = run(tmp_path / "study.yaml", "search.max_concurrent=1")
    (tmp_path / "method.py").unlink()
    assert results.leaderboard["damping"][1] == pd.read_csv(results.path / "trials.csv")["damping"][1] == 0.7
    session, about = exported(results)  # In a process that has never seen the class.
    inputs = np.random.default_rng(0).normal(size=(5, 6)).astype("float32")
    predicted = pyfunc.load_model(logged_models(results)[1]).predict(inputs)
    assert list(predicted) == list(about["outputs"]) == ["output_0", "output_1"]
    np.testing.assert_allclose(
        predicted["output_1"], session.run(["output_1"], {"input": inputs})[0], atol=1e-4
    )
