"""Studies that a release stored open, whole, and can be extended. make_fixtures.py made them."""

import json
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from mlflow import pyfunc

import prunetune
from tests.helpers import assert_mlflow_mirrors, mlflow_runs
from trainables.models import cnn, model_source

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
    for table in ("trials", "leaderboard", "recommendations"):
        assert_same(getattr(results, table), expected(folder, table))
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
            folder.name in ("own", "one-output", "weights") or folder.name == "table"
        )
        assert_gives_its_outputs(torch.load(file, weights_only=False), folder, file.stem)


def test_it_is_reported_and_exports_the_same_model(folder):
    results, released = prunetune.load(folder), expected(folder, "about")["export"]
    page = results.write_report().read_text("utf-8")
    assert all(f"{100 * each:.2f}" in page for each in results.leaderboard["test_accuracy"].dropna())
    export = results.export(folder / "model.pt2")
    del released["largest_difference"]
    assert released.items() <= export.description.items()
    assert_gives_its_outputs(torch.export.load(export.path).module(), folder, export.trial)


@pytest.mark.filterwarnings("ignore:.*were not checked")  # The release logged its models without the probes.
def test_sync_keeps_each_run_and_logged_model(folder):
    released = expected(folder, "trials")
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
        predicted = pyfunc.load_model(model.artifact_location).predict(stored["inputs"])
        np.testing.assert_allclose(predicted, stored[model.params["trial"]], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "format1/finished",
        *(pytest.param(f"format1/{name}", marks=pytest.mark.slow) for name in ("own", "one-output")),
    ],
)
def test_it_is_extended_after_an_edit_to_the_built_in_models_source(name, tmp_path, monkeypatch):
    folder = unpacked(name, tmp_path)
    released = expected(folder, "trials")
    if (name := folder.name) == "finished":
        (edited := tmp_path / "cnn.py").write_text(Path(cnn.__file__).read_text() + "# An edit.\n")
        monkeypatch.setattr(cnn, "__file__", str(edited))
        assert model_source(prunetune.load(folder).study.model).endswith("# An edit.\n")
    more = ["methods.more={method: l1, scope: global}"] if name == "finished" else ["seeds=[0, 1]"]
    results = prunetune.resume(folder, overrides=more, quiet=True)
    old, new = results.trials[: len(released)], results.trials[len(released) :]
    assert_same(old[RESULTS], released[RESULTS])
    assert set(new["status"]) == {"complete"} and len(new) == (3 if name == "own" else 2)
    assert new["test_accuracy"].min() > released["test_accuracy"].min() - 0.15
    assert new["params"].max() <= released["params"].max()
    assert_mlflow_mirrors(folder, results.trials)
    assert_gives_its_outputs(results.load_model(0), folder, 0)
    example = torch.from_numpy(np.load(folder / "expected/outputs.npz")["inputs"])
    assert results.load_model(new["trial"].iloc[-1])(example).shape == (5, len(results.classes))


def test_an_interrupted_study_ends_as_the_releases_undisturbed_one(tmp_path):
    folder = unpacked("format1/interrupted", tmp_path)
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
