"""What orchestrator/tracking/internals.py relies on in MLflow. A failure names what an upgrade changed."""

import sqlite3
from contextlib import closing
from pathlib import Path

import mlflow
import pytest

from orchestrator.ledger.folder import StudyFolder
from orchestrator.tracking.internals import relocate_artifacts
from orchestrator.tracking.store import connect
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """The database of a folder that has moved, with a run and a logged model."""
    old = tmp_path_factory.mktemp("old")
    client, experiment = connect(read_study(small_study()), StudyFolder(old))
    client.create_logged_model(experiment, "model", client.create_run(experiment).info.run_id)
    before = paths_in(old / "mlflow.db")
    relocate_artifacts(StudyFolder(new := old.rename(old.with_name("new"))))
    return {
        name: (path.replace(str(old), str(new)), paths_in(new / "mlflow.db")[name])
        for name, path in before.items()
    }


def paths_in(file):
    """Of the study's experiment, by table and column."""
    with closing(sqlite3.connect(file)) as database:
        database.row_factory = sqlite3.Row
        return {
            f"{table}.{column}": value
            for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            for row in database.execute(f"SELECT * FROM {table}")
            for column, value in dict(row).items()
            if str(value).startswith("file:")
        }


def test_mlflow_keeps_paths_in_the_columns_that_we_rewrite_and_in_no_other(moved):
    assert sorted(moved) == [
        "experiments.artifact_location",
        "logged_models.artifact_location",
        "runs.artifact_uri",
    ]


def test_each_rewritten_path_is_the_one_that_mlflow_would_give(moved):
    assert {name: wanted for name, (wanted, _) in moved.items()} == {
        name: found for name, (_, found) in moved.items()
    }


@pytest.fixture(scope="module")
def ui_code():
    return b"".join(
        path.read_bytes() for path in (Path(mlflow.__file__).parent / "server/js/build").rglob("*.js")
    )


@pytest.mark.parametrize(
    "word",
    [
        *("mlflow.sharedViewState.", "mlflow.experimentKind", "custom_model_development", "machine_learning"),
        *("viewStateShareKey", "workflowType", "orderByKey", "orderByAsc", "selectedColumns"),
    ],
)
def test_the_ui_still_knows_a_word_of_our_saved_view(word, ui_code):
    assert word.encode() in ui_code
