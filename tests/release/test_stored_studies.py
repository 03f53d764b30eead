"""Studies that a release stored open, whole, and can be extended. make_fixtures.py made them."""

import json
import re
import shutil
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from mlflow import pyfunc

import prunetune
from orchestrator.ledger.folder import StudyFolder
from search_spaces.reading.study_file import read_study
from tests.support.helpers import assert_mlflow_mirrors, exhaustive_unless, mlflow_runs
from trainables.models.adapting.adoption import adopt

HERE = Path(__file__).parent
MADE_IN = "/srv/project"
STUDIES = sorted(f"{file.parent.name}/{file.name.partition('.')[0]}" for file in HERE.glob("*/*.tar.xz"))
RESULTS = ["trial", "method", "seed", "phase", "status", "val_accuracy", "test_accuracy", "params", "seconds"]


def unpacked(name, home):
    """With the user's files where the study expects them."""
    with tarfile.open(HERE / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python has it from 3.11.4.
        archive.extractall(home)
    shutil.copy(HERE / "project" / "net.py", home)
    study_file = home / Path(name).name / "study.yaml"
    study_file.write_text(study_file.read_text().replace(MADE_IN, str(home)))
    return study_file.parent


@pytest.fixture(params=STUDIES)
def folder(request, tmp_path):
    return unpacked(request.param, tmp_path)


def expected(folder, name):
    stored = json.loads((folder / "expected" / f"{name}.json").read_text())
    return pd.DataFrame(stored["data"], columns=stored["columns"]) if "columns" in stored else stored


def assert_same(table, released):
    """In the released columns. Their order is held too, since a program may count on it."""
    assert list(table)[: len(released.columns)] == list(released) and len(table) == len(released)
    for name in released:
        found, wanted = (
            [None if pd.isna(each) else each for each in side[name]] for side in (table, released)
        )
        assert found == [
            pytest.approx(each, rel=1e-9, abs=1e-10) if isinstance(each, float) else each for each in wanted
        ], name


def assert_gives_its_outputs(model, folder, trial):
    stored = np.load(folder / "expected" / "outputs.npz")
    with torch.no_grad():
        outputs = model(torch.from_numpy(stored["inputs"]))
    np.testing.assert_allclose(outputs, stored[str(trial)], rtol=1e-4, atol=1e-4)


def test_a_fixture_holds_no_log_and_no_path_of_a_machine(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != "study.yaml"]
    paths = rb"/(?:home|root|tmp|usr|opt|work|Users)/"
    assert (
        files and [path for path in files if re.search(paths, path.read_bytes()) or ".log" in path.name] == []
    )


def test_it_opens_with_the_same_rows_and_verdicts(folder):
    results, about = prunetune.load(folder), expected(folder, "about")
    assert_same(results.trials, expected(folder, "trials"))
    for name in ("leaderboard", "recommendations"):
        found, released = getattr(results, name), expected(folder, name)
        # The release also gave a verdict on unequal epochs, as CHANGELOG.md says.
        withdrawn = (found["verdict"] == "epochs differ: no claim").to_numpy()
        assert (found["epochs"] != found["baseline_epochs"])[withdrawn].all()
        for column in {"verdict", "seeds_needed", "sureness"} & {*released}:
            is_stale = withdrawn | (column == "sureness") & found["epochs"].notna().to_numpy()
            released[column] = released[column].astype(object).mask(is_stale, found[column].astype(object))
        assert_same(found, released)
    for name in ("finished", "classes", "normalization", "notes"):
        assert getattr(results, name) == about[name]


@pytest.mark.filterwarnings("error::UserWarning")
def test_every_model_gives_the_same_outputs_without_the_users_files(folder):
    (folder.parent / "net.py").unlink()
    trials = [int(file.stem) for file in folder.glob("models/*.safetensors")]
    assert len(trials) >= 2
    for trial in trials:
        assert_gives_its_outputs(prunetune.load(folder).load_model(trial), folder, trial)


def test_a_model_that_a_user_saved_with_torch_save_opens(folder):
    files = list(folder.glob("expected/*.pt"))
    assert files
    for file in files:
        assert (b"trainables.models.own" in file.read_bytes()) == (
            folder.name in ("own", "one-output", "weights", "table")
        )
        assert_gives_its_outputs(torch.load(file, weights_only=False), folder, file.stem)


def test_it_is_reported_and_exports_the_same_model(folder):
    results, released = prunetune.load(folder), expected(folder, "about")["export"]
    page = results.write_report().read_text("utf-8")
    assert all(f"{100 * each:.2f}" in page for each in results.leaderboard["test_accuracy"].dropna())
    export = results.export(folder / "model.pt2", released["trial"], raw=False)
    del released["largest_difference"]
    released = json.loads(json.dumps(released).replace(f"{folder.name}.pt2", "model.pt2"))
    assert released == {key: export.description[key] for key in released}
    assert_gives_its_outputs(torch.export.load(export.path).module(), folder, export.trial)
    (folder / "model.pt2.json").write_text(json.dumps(expected(folder, "about")["export"]))
    if len(results.recommendations):  # It replaces the release's own export.
        plain = results.export(folder / "model.pt2")
        assert plain.description["raw"] and plain.trial == results.recommendations["trial"][0]


@pytest.mark.parametrize("name", [exhaustive_unless(name == "format1/own", name) for name in STUDIES])
def test_each_model_is_exported_into_the_dense_one(name, tmp_path):
    results = prunetune.load(folder := unpacked(name, tmp_path))
    trials = sorted(int(file.stem) for file in folder.glob("models/*.safetensors"))
    for trial in trials:
        export = results.export(tmp_path / "model.safetensors", trial)
        model = adopt(prunetune.load_pruned(results.load_model(trials[0]), export.path), "model")
        assert_gives_its_outputs(model, folder, trial)


SYNCED_IN_CI = {"format1/finished", "format1/own", "format2/own", "format2/interrupted"}


@pytest.mark.filterwarnings("ignore:.*were not checked")  # The release logged its models without the probes.
@pytest.mark.parametrize("name", [exhaustive_unless(name in SYNCED_IN_CI, name) for name in STUDIES])
def test_sync_keeps_each_run_and_logged_model(name, tmp_path):
    released = expected(folder := unpacked(name, tmp_path), "trials")
    trials = prunetune.sync(folder).trials
    tracked = released["mlflow_run_id"] != ""
    assert trials["mlflow_run_id"][tracked].tolist() == released["mlflow_run_id"][tracked].tolist()
    assert_mlflow_mirrors(folder, trials)
    client, (parent,), _ = mlflow_runs(folder)
    logged, stored = (
        client.search_logged_models([parent.info.experiment_id]),
        np.load(folder / "expected/outputs.npz"),
    )
    assert len(logged) == len(trials.query("selected and phase == 'search'"))
    for model in logged:
        loaded, inputs = pyfunc.load_model(model.artifact_location), stored["inputs"]
        wanted = stored[model.params["trial"]]
        if loaded.metadata.metadata.get("raw"):  # The interrupted release had not logged it yet.
            results, scale = prunetune.load(folder), expected(folder, "about")["normalization"]
            inputs = (
                (4 * inputs).clip(0, 16).round().astype(loaded.metadata.signature.inputs.numpy_types()[0])
            )
            normalised = torch.tensor((inputs - scale["mean"]) / scale["std"]).float()
            wanted = results.load_model(int(model.params["trial"]))(normalised).detach()
        np.testing.assert_allclose(loaded.predict(inputs), wanted, rtol=1e-4, atol=1e-4)


def test_a_new_tracking_store_gets_models_that_take_raw_inputs_and_prove_themselves(tmp_path):
    folder = unpacked("format2/weights", tmp_path)
    results = prunetune.sync(folder, overrides=[f"tracking.uri={(uri := f'sqlite:///{tmp_path}/new.db')}"])
    client, (parent,), _ = mlflow_runs(folder, uri)
    held = np.load(tmp_path / "inputs/arrays.npz")
    for model in client.search_logged_models([parent.info.experiment_id]):
        with warnings.catch_warnings(action="error", category=UserWarning):
            predicted = pyfunc.load_model(model.artifact_location).predict(held["x_test"])
        score = results.trials["test_score"][int(model.params["trial"])]
        assert (predicted.argmax(axis=1) == held["y_test"]).mean() == pytest.approx(score)
    assert list(tmp_path.glob("new-artifacts/**/model.safetensors"))
    assert not list(tmp_path.glob("new-artifacts/**/probes*"))


@pytest.mark.parametrize("name", STUDIES)
def test_its_study_file_is_accepted_again_with_the_keys_that_it_omits(name, tmp_path):
    folder = StudyFolder(unpacked(name, tmp_path))
    stored = yaml.safe_load(folder.study_file.read_text())
    brief = {key: stored[key] for key in ("name", "task", "model", "data", "train") if key in stored}
    brief |= {"methods": {label: {"method": each["method"]} for label, each in stored["methods"].items()}}
    del brief["data"]["val_fraction"]
    study = StudyFolder.for_study(read_study(brief), folder.path).as_begun(read_study(brief))
    assert study == folder.read_study() != read_study(brief) and study.data.val_fraction == 0.1
    assert study.effort == stored.get("effort", "own") and study.has_control == (stored["format"] > 1)


EXTENSIONS = {  # With the number of rows that each adds.
    "format1/finished": (["methods.more={method: l1, scope: global}"], 2),
    "format1/own": (["seeds=[0, 1]"], 3),
    "format1/one-output": (["seeds=[0, 1]"], 2),
    "format2/finished": (["methods.more={method: l1, scope: global}"], 2),
    "format2/own": (["seeds=[0, 1]"], 4),
    "format2/weights": (["seeds=[0, 1]"], 4),
    "format2/table": (["seeds=[0, 1]"], None),
}
EXTENDED_IN_CI = {"format1/finished", "format1/one-output", "format2/weights"}


@pytest.mark.parametrize("name", [exhaustive_unless(name in EXTENDED_IN_CI, name) for name in EXTENSIONS])
def test_it_is_extended(name, tmp_path):
    folder, (more, count) = unpacked(name, tmp_path), EXTENSIONS[name]
    released, before = expected(folder, "trials"), prunetune.load(folder).study
    results = prunetune.resume(folder, overrides=[*more, "search.max_concurrent=1"], quiet=True)
    old, new = results.trials[: len(released)], results.trials[len(released) :]
    assert_same(old[RESULTS], released[RESULTS])
    assert set(new["status"]) == {"complete"} and len(new) == (count or released["selected"].sum() + 2)
    pruned = new[new["method"] != "scratch"]  # The release's kept the given weights.
    assert not pruned["test_accuracy"].min() <= released["test_accuracy"].min() - 0.15
    assert new["params"].max() <= released["params"].max()
    assert (results.study.effort, results.study.metric) == (before.effort, before.metric)
    if folder.name == "weights":  # Its held-out set is not halved.
        assert len(results.sample_scores(new["trial"].iloc[0])) == 200
    assert_mlflow_mirrors(folder, results.trials)
    assert_gives_its_outputs(results.load_model(0), folder, 0)
    example = torch.from_numpy(np.load(folder / "expected/outputs.npz")["inputs"])
    assert results.load_model(new["trial"].iloc[-1])(example).shape == results.load_model(0)(example).shape


@pytest.mark.parametrize("release", ["format1", pytest.param("format2", marks=pytest.mark.exhaustive)])
def test_an_interrupted_study_ends_as_the_releases_undisturbed_one(release, tmp_path):
    folder = unpacked(f"{release}/interrupted", tmp_path)
    released, undisturbed = expected(folder, "trials"), expected(folder, "undisturbed")
    trials = prunetune.resume(folder, quiet=True).trials
    assert_same(trials[RESULTS][: len(released)], released[RESULTS])
    exact = ["trial", "method", "phase", "param.scope", "param.mu"]
    assert_same(trials[exact], undisturbed[exact])
    # Another processor rounds otherwise, and 60 epochs make that a few samples.
    assert trials["val_accuracy"].tolist() == pytest.approx(
        undisturbed["val_accuracy"].tolist(), abs=0.05, nan_ok=True
    )
    assert_mlflow_mirrors(folder, trials)
