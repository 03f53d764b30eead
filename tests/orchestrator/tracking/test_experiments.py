"""Which experiment holds a study's runs, on real MLflow databases."""

import pytest
from mlflow import MlflowClient

from orchestrator.ledger.folder import sqlite_url
from orchestrator.tracking.internals import experiment_tags
from orchestrator.tracking.messages import Remark
from orchestrator.tracking.store import connect, require_path_on_databricks
from orchestrator.tracking.ui import ui_link
from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from tests.orchestrator.tracking.studies import MadeUpStudy
from tests.support.helpers import small_study
from tests.support.servers import wait_until


def remarks(answers):
    return [each.text for each in answers if isinstance(each, Remark)]


def test_a_deleted_experiment_stays_deleted_and_the_runs_and_the_link_go_to_a_new_one(tmp_path):
    made, uri = MadeUpStudy(tmp_path, "mine"), sqlite_url(tmp_path / "mlflow.db")
    made.add_failure()
    assert remarks(made.write()) == [] and "/#/experiments/1/runs?" in ui_link(made.folder, 5000)
    for deleted in (1, 2):
        (client := MlflowClient(uri)).delete_experiment(str(deleted))
        assert ui_link(made.folder, 5000).endswith("/#/experiments")
        (remark,) = remarks(made.write())
        assert "'mine' is deleted" in remark and (name := f"mine ({deleted + 1})") in remark
        assert [run.info.status for run in made.runs(uri, name)[2]] == ["FAILED"]
        assert f"/#/experiments/{deleted + 1}/runs?" in ui_link(made.folder, 5000)
    assert connect(made.study, made.folder)[1] == "3"
    assert {each.name for each in client.search_experiments()} == {"Default", "mine (3)"}


@pytest.mark.slow
def test_an_experiment_that_is_deleted_while_the_study_runs_is_replaced(tmp_path):
    made, uri = MadeUpStudy(tmp_path, "mine"), sqlite_url(tmp_path / "mlflow.db")
    first, tracker = made.add_failure(), made.tracker()
    try:
        wait_until(lambda: first.later_values)
        MlflowClient(uri).delete_experiment("1")
        tracker.notice(made.add_failure())
        wait_until(lambda: made.warnings, seconds=40)
    finally:
        assert tracker.close(None) is None
    assert [run.info.run_id for run in made.runs(uri, "mine (2)")[2]] == [
        row.later_values["mlflow_run_id"] for row in made.ledger.rows
    ]
    assert len(made.warnings) == 2 and "'mine (2)'" in made.warnings[1]


def test_an_earlier_releases_experiment_with_files_in_a_working_folder_is_pointed_out(tmp_path):
    made = MadeUpStudy(tmp_path / "a", "mine", uri=f"sqlite:///{tmp_path}/runs.db")
    client, experiment = connect(made.study, made.folder)
    client.rename_experiment(experiment, "another")
    client.create_experiment("mine", f"{tmp_path}/job/mlruns/2", experiment_tags(made.ledger.facts.metric))
    (remark,) = remarks(made.write())
    assert f"keeps its files in {tmp_path}/job/mlruns/2" in remark


def test_the_link_follows_a_change_of_experiment(tmp_path):
    (made := MadeUpStudy(tmp_path)).write()
    made.folder.write_study(changed := made.folder.read_study(["tracking.experiment=other"]))
    assert connect(changed, made.folder)[1] == "2" and "/#/experiments/2/runs?" in ui_link(made.folder, 5000)


@pytest.mark.parametrize("uri", ["databricks", "databricks://profile"])
def test_databricks_needs_a_path_in_the_experiment_or_the_name(uri):
    """The check alone, so that no client is ever made for Databricks."""
    require_path_on_databricks(read_study(small_study(name="/Shared/mine")), uri)
    require_path_on_databricks(read_study(small_study(tracking={"experiment": "/Shared/mine"})), uri)
    with pytest.raises(InputError, match=r"not 'mine'; give one with --set tracking\.experiment=/Users/"):
        require_path_on_databricks(read_study(small_study(name="mine")), uri)
