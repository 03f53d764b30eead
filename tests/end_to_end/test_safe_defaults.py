"""One study with no options on a user's table and network: a right file, no loss and no leak."""

import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from mlflow import pyfunc
from sklearn import metrics

import prunetune
from orchestrator.ledger.ledger import Ledger
from tests.support.helpers import assert_mlflow_mirrors, command, mlflow_runs
from trainables.checkpoint.probes import read_probes
from trainables.data.holding_out import hold_out

NET = """
from torch import nn

def build(width, hub_token):
    hidden = nn.Linear(5, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, 2))
"""
TOKEN = "made-up-token-4711"


def write_table(path):
    """Lopsided classes, gaps, and texts in several spellings, with a space after each comma."""
    generator = np.random.default_rng(0)
    labels = generator.random(1000) < 0.15
    table = pd.DataFrame(
        {
            "income": (5e4 + 1e4 * generator.normal(2 * labels)).round(2),
            "region": generator.choice([" North", " South", " sOuth", " West"], 1000),
            "age": np.where(
                generator.random(1000) < 0.05, np.nan, generator.normal(40 + 10 * labels, 8).round()
            ),
            "label": np.where(labels, "yes", "no"),
        }
    )
    table.to_csv(path, index=False)


def as_held(table):
    return {"input": table[["income", "age"]].to_numpy("float32"), "text": table[["region"]].to_numpy()}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    write_table((home := tmp_path_factory.mktemp("defaults")) / "table.csv")
    (home / "net.py").write_text(NET)
    study = {
        "model": {"factory": f"{home}/net.py:build", "args": {"width": 16, "hub_token": TOKEN}},
        "data": {"path": str(home / "table.csv"), "target": "label"},
        "train": {"epochs": 4, "batch_size": 32},
        "budgets": [0.5, 0.3],
        "trials": 1,
        "seeds": [0, 1],
        "methods": ["l1", "taylor"],
        "diagnostics": False,
        "search": {"max_concurrent": 1},
    }
    return prunetune.run(study, home / "study", quiet=True)


@pytest.fixture(scope="module")
def held_out(results):
    table = pd.read_csv(results.study.data.path)
    labels = (table["label"] == "yes").to_numpy(int)
    _, (rows, _) = hold_out((np.arange(len(table)), labels), 0.2, 0, "data", ["no", "yes"])
    return table.iloc[rows]


@pytest.fixture
def copy(results, tmp_path):
    return shutil.copytree(results.path, tmp_path / "copy")


def logged_models(folder):
    client, (parent,), _ = mlflow_runs(folder)
    found = client.search_logged_models([parent.info.experiment_id])
    return {int(model.params["trial"]): model for model in found}


def balanced_accuracy(logits, table):
    return metrics.balanced_accuracy_score(table["label"] == "yes", logits.argmax(axis=1))


def test_lopsided_classes_are_ranked_by_balanced_accuracy_with_equal_epochs(results):
    assert results.study.metric == "balanced_accuracy" and any("lopsided" in note for note in results.notes)
    assert set(results.trials.query("phase != 'dense'")["epochs"]) == {10}


def test_the_terminal_the_export_and_mlflow_name_the_model_that_the_report_recommends(
    results, tmp_path, capsys
):
    first = results.recommendations["trial"][0]
    assert (
        results.export(tmp_path / "model.pt2").trial == first
        and "Do not normalise" in capsys.readouterr().err
    )
    assert f"--trial {first} --out" in command("report", results.path, cwd=tmp_path).stdout
    _, (parent,), children = mlflow_runs(results.path)
    runs = {int(run.data.tags["trial"]) for run in children if run.data.tags.get("recommended") == "true"}
    models = {
        trial for trial, model in logged_models(results.path).items() if model.tags["recommended"] == "true"
    }
    assert parent.data.tags["recommended_trial"] == str(first)
    assert runs == models == set(results.recommendations["trial"])


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_file_and_mlflows_model_give_the_reported_score_on_the_table_as_it_is(
    results, held_out, tmp_path
):
    export = results.export(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(export.path)
    logged = pyfunc.load_model(logged_models(results.path)[export.trial].artifact_location)
    for predict in (lambda inputs: session.run(None, inputs)[0], logged.predict):
        score = balanced_accuracy(predict(as_held(held_out)), held_out)
        assert score == pytest.approx(export.description["test_score"]) and score > 0.7
        assert np.isfinite(predict(as_held(held_out.assign(income=np.nan, region="")))).all()


def test_no_secret_and_no_sample_is_published(results):
    published = [
        results.path / "report.html",
        results.path / "mlflow.db",
        *results.path.glob("artifacts/**/*.*"),
    ]
    sample = read_probes(results.path / "probes.safetensors").inputs[0].tobytes()
    assert {"study.yaml", "model.safetensors", "net.py"} <= {file.name for file in published}
    assert [
        file for file in published if any(each in file.read_bytes() for each in (TOKEN.encode(), sample))
    ] == []
    assert TOKEN in (results.path / "study.yaml").read_text()


@pytest.mark.parametrize("names", [["mine.pt2"], ["mine.pt2.json"], ["mine.pt2", "mine.pt2.json"]])
def test_an_export_spares_files_that_prunetune_did_not_write(results, tmp_path, names):
    for name in names:
        (tmp_path / name).write_text('{"trial": "mine"}')
    with pytest.raises(prunetune.InputError, match="--force"):
        results.export(tmp_path / "mine.pt2")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == dict.fromkeys(
        names, '{"trial": "mine"}'
    )


def test_an_export_replaces_its_own_file_unless_the_user_has_put_another_there(results, tmp_path):
    results.export(path := tmp_path / "model.pt2", 0)
    assert results.export(path).trial != 0
    path.write_bytes(b"mine")
    assert command("export", results.path, "--out", path, cwd=tmp_path).returncode == 2
    assert path.read_bytes() == b"mine" and not results.export(path, force=True, raw=False).description["raw"]


@pytest.mark.parametrize("left", [0, 1, 5000, None])
def test_a_database_that_is_cut_short_or_gone_is_refused_and_nothing_changes(copy, left):
    ledger = copy / "study.db"
    ledger.unlink() if left is None else ledger.write_bytes(ledger.read_bytes()[:left])
    before = {file: file.read_bytes() for file in copy.glob("*.*")}
    for opening in (
        prunetune.load,
        prunetune.sync,
        prunetune.resume,
        lambda _: prunetune.run(copy / "study.yaml", copy),
    ):
        with pytest.raises(prunetune.InputError, match=r"study\.db .* Restore it"):
            opening(copy)
    assert {file: file.read_bytes() for file in copy.glob("*.*")} == before


def test_a_new_database_in_the_old_ones_place_is_refused(copy):
    (copy / "study.db").unlink()
    Ledger(copy / "study.db").close()
    for opening in (prunetune.load, prunetune.resume):
        with pytest.raises(prunetune.InputError, match="holds no trial"):
            opening(copy)


def test_resume_makes_damaged_models_again_and_spares_a_registered_one(results, copy):
    old, files = results.trials, sorted(copy.glob("models/*.safetensors"))
    whole = {file: file.read_bytes() for file in (files[0], *copy.glob("models/[23].safetensors"))}
    cut, flipped, missing = whole
    cut.write_bytes(whole[cut][:200])
    flipped.write_bytes(whole[flipped][:-2] + b"\1\2")
    missing.unlink()
    again = prunetune.resume(copy, quiet=True).trials
    assert {file: file.read_bytes() for file in whole} == whole
    pd.testing.assert_frame_equal(again, old)

    client, *_ = mlflow_runs(copy)
    client.create_registered_model("production")
    before = logged_models(copy)
    for model in before.values():
        client.create_model_version("production", model.artifact_location)
    longer = prunetune.resume(copy, overrides=["trials=3"], quiet=True)
    assert not longer.trials["selected"][[*before]].all()
    assert_mlflow_mirrors(copy, longer.trials)
    prunetune.sync(moved := copy.rename(copy.with_name("moved")))
    for version in (client := mlflow_runs(moved)[0]).search_model_versions():
        pyfunc.load_model(client.get_model_version_download_uri("production", version.version))
