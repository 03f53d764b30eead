"""A row that is opened again, on a real MLflow database."""

import pytest
from mlflow.entities import ViewType

from orchestrator.ledger.folder import sqlite_url
from orchestrator.tracking.messages import Written
from orchestrator.tracking.writer import RunWriter
from tests.orchestrator.tracking.studies import MadeUpStudy, epochs
from trainables.outcome import Outcome


@pytest.mark.parametrize("seen_running", [True, False])
def test_a_failed_row_that_runs_again_has_one_run_with_the_new_history(seen_running, tmp_path):
    made, uri = MadeUpStudy(tmp_path), sqlite_url(tmp_path / "mlflow.db")
    row, _ = made.add_failure(), made.add_failure()
    made.write()
    client, parent, (failed, untouched) = made.runs(uri)
    assert "attempt" not in failed.data.tags

    row.outcome, row.attempt = Outcome(history=epochs(0.5)), 1
    if seen_running:
        list((writer := RunWriter(made.study, made.folder)).open(made.ledger.facts))
        list(writer.write(row, False))
        assert [run.info.status for run in made.runs(uri)[2]] == ["RUNNING", "FAILED"]
    row.outcome = Outcome("complete", history=epochs(0.5, 0.6), figures={"val_score": 0.6, "size": 1.0})
    answers = made.write()

    run, other = made.runs(uri)[2]
    assert answers == made.write() == [Written(0, run.info.run_id), Written(1, untouched.info.run_id)]
    assert (run.info.status, run.data.tags["attempt"]) == ("FINISHED", "1")
    assert "message" not in run.data.tags and other.data.tags == untouched.data.tags
    history = client.get_metric_history(run.info.run_id, "val_accuracy")
    assert [(each.step, each.value) for each in history] == [(1, 0.5), (2, 0.6)]
    (deleted,) = client.search_runs([parent.info.experiment_id], run_view_type=ViewType.DELETED_ONLY)
    assert (deleted.info.run_id, deleted.info.status) == (failed.info.run_id, "FAILED")
