"""Where a study's runs and files go, on real MLflow databases."""

import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from platformdirs import user_data_path

import prunetune
from orchestrator.ledger.folder import StudyFolder
from orchestrator.tracking.messages import Publication
from orchestrator.tracking.store import (
    _empty_database,
    artifact_folder,
    connect,
    outside_uri,
    with_database_pinned,
)
from search_spaces.reading.study_file import read_study
from tests.orchestrator.tracking.studies import MadeUpStudy, files_of
from tests.support.helpers import small_study
from trainables.outcome import Outcome


@pytest.fixture
def working(tmp_path, monkeypatch):
    (working := tmp_path / "working").mkdir()
    monkeypatch.chdir(working)
    return working


@pytest.fixture
def uri(tmp_path, working):
    return f"sqlite:///{tmp_path}/shared/runs.db"


def schema(file):
    with closing(sqlite3.connect(file)) as database:
        return set(database.execute("SELECT type, name, sql FROM sqlite_master"))


@pytest.mark.parametrize("before", ["no folder", "an empty file"])
def test_studies_that_open_a_fresh_database_at_once_share_it_and_their_experiment(before, uri, tmp_path):
    if before == "an empty file":
        (tmp_path / "shared").mkdir()
        (tmp_path / "shared/runs.db").touch()
    studies = [MadeUpStudy(tmp_path / name, "same", uri=uri) for name in "abcd"]
    connect((own := MadeUpStudy(tmp_path / "own")).study, own.folder)  # MLflow's imports, before the threads.
    together = threading.Barrier(len(studies))

    def experiment_of(made):
        together.wait()
        return connect(made.study, made.folder)[1]

    with ThreadPoolExecutor(len(studies)) as pool:
        assert list(pool.map(experiment_of, studies)) == ["1"] * len(studies)


def test_a_database_that_we_set_up_is_like_one_that_mlflow_migrated(uri, tmp_path):
    (migrated := tmp_path / "migrated.db").write_bytes(_empty_database())
    connect((made := MadeUpStudy(tmp_path / "a", uri=uri)).study, made.folder)
    assert schema(tmp_path / "shared/runs.db") == schema(migrated)


@pytest.mark.slow
def test_sync_stores_a_new_experiment_and_where_a_relative_database_in_the_environment_was(
    working, tmp_path, monkeypatch
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///runs.db")
    made = MadeUpStudy(tmp_path / "a")
    made.add_failure()
    prunetune.sync(made.folder.path, overrides=["tracking.experiment=/Users/me/pruning"])
    monkeypatch.chdir(tmp_path)
    assert outside_uri(with_database_pinned(made.folder.read_study())) == f"sqlite:///{working}/runs.db"
    assert made.folder.read_study().tracking.experiment == "/Users/me/pruning"
    _, parent, runs = made.runs(f"sqlite:///{working}/runs.db", "/Users/me/pruning")
    assert (parent.info.run_name, len(runs)) == (made.study.name, 1)


def test_files_lie_beside_the_database_and_outlast_the_folders_of_two_studies(uri, working, tmp_path):
    studies = [MadeUpStudy(working / each, "Default", uri=uri) for each in "ab"]
    for made in studies:
        made.add_winner(model_bytes=10)
        made.write(made.publication())
    assert sorted(each.name for each in working.iterdir()) == ["a", "b"]
    shutil.rmtree(working)

    artifacts = tmp_path / "shared/runs-artifacts"
    for made in studies:
        client, parent, (run,) = made.runs(uri, "Default study")
        assert "report.html" in files_of(client, parent) and "diagnostics/data.json" in files_of(client, run)
    assert {each.artifact_location for each in client.search_experiments()} == {artifacts.as_uri()}
    assert len(list(artifacts.rglob("model.safetensors"))) == 2


def test_the_files_of_a_model_that_has_lost_are_deleted_beside_the_database(uri, tmp_path):
    (made := MadeUpStudy(tmp_path / "a", uri=uri)).add_winner(model_bytes=10)
    made.write(made.publication())
    assert len(list(tmp_path.glob("shared/**/model.safetensors"))) == 1
    better = made.ledger.add(made.ledger.rows[0].spec)
    made.ledger.finish(better, Outcome("complete", figures={"val_score": 1.0, "size": 0.5}))
    made.write(Publication([], "", {}, [], None))
    assert list(tmp_path.glob("shared/**/model.safetensors")) == []


def test_a_database_server_has_its_files_in_the_users_data_folder_and_an_mlflow_server_decides(tmp_path):
    def files_for(uri):
        return artifact_folder(read_study(small_study(tracking={"uri": uri})), StudyFolder(tmp_path))

    assert files_for("postgresql+psycopg://host/runs") == user_data_path("prunetune") / "mlflow-artifacts"
    assert files_for("http://host:5000") is files_for("databricks") is None
