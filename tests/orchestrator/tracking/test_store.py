"""Where a study's runs and files go, on real MLflow databases."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import prunetune
from orchestrator.tracking.database import _empty_database
from orchestrator.tracking.store import connect, outside_uri, with_database_pinned
from tests.orchestrator.tracking.studies import MadeUpStudy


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
def test_a_relative_database_in_the_environment_stays_where_it_was_first_used(working, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///runs.db")
    made = MadeUpStudy(tmp_path / "a")
    made.add_failure()
    prunetune.sync(made.folder.path)
    monkeypatch.chdir(tmp_path)
    assert outside_uri(with_database_pinned(made.folder.read_study())) == f"sqlite:///{working}/runs.db"
    assert len(made.runs(f"sqlite:///{working}/runs.db")[2]) == 1
