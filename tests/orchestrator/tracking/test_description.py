"""The models' names and the parent run's description, in a real MLflow database."""

from dataclasses import replace

import pytest

from orchestrator.ledger.folder import sqlite_url
from orchestrator.ledger.rows import Row, TrialSpec
from orchestrator.tracking.description import DESCRIPTION_TAG, describe
from orchestrator.tracking.messages import SweptGrid
from orchestrator.tracking.models import model_name
from orchestrator.tracking.run import LONGEST_VALUE
from tests.orchestrator.tracking.studies import MadeUpStudy
from trainables.outcome import Outcome


@pytest.mark.parametrize(
    ("label", "budget", "name"),
    [("spline", 0.5, "spline-50pct"), ("a/b:'c'", 0.125, "a_b__c_-12_5pct"), ("l1", None, "l1-size-31pct")],
)
def test_a_model_is_named_by_its_method_and_budget(label, budget, name):
    row = Row(0, TrialSpec(label, "l1", "structured", budget, 0, "search"), Outcome(figures={"size": 0.31}))
    assert model_name(row) == name


def test_the_description_follows_the_recommendation_until_its_user_edits_it(tmp_path):
    made = MadeUpStudy(tmp_path)
    made.add_winner(model_bytes=1), made.add_winner(model_bytes=1)

    def recommending(trial):
        made.write(replace(made.publication(), recommendations=[trial], recommended=trial))
        client, parent, _ = made.runs(sqlite_url(made.folder.mlflow_file))
        models = {each.name: each for each in client.search_logged_models([parent.info.experiment_id])}
        return client, parent, models

    for trial in (0, 1):
        client, parent, models = recommending(trial)
        best, other = models[f"m{trial}-50pct"], models[f"m{1 - trial}-50pct"]
        assert (best.tags["recommended"], other.tags["recommended"]) == ("true", "false")
        assert [max(each.metrics, key=lambda metric: metric.step).value for each in (best, other)] == [1, 0]
        text = parent.data.tags[DESCRIPTION_TAG]
        assert f"/models/{best.model_id}?" in text and f'"models:/{best.model_id}"' in text
        assert other.model_id not in text
    client.set_tag(parent.info.run_id, DESCRIPTION_TAG, "my own notes")
    assert recommending(0)[1].data.tags[DESCRIPTION_TAG] == "my own notes"


def test_a_users_own_model_on_one_of_our_runs_is_left_alone(tmp_path):
    made = MadeUpStudy(tmp_path)
    made.add_winner(model_bytes=1), made.write(made.publication())
    client, parent, (run,) = made.runs(sqlite_url(made.folder.mlflow_file))
    own = client.create_logged_model(parent.info.experiment_id, "mine", run.info.run_id)
    made.write(made.publication())
    assert "recommended" not in client.get_logged_model(own.model_id).tags


def test_names_stay_text_and_many_grids_fit_the_tag():
    grid = SweptGrid("<b>[x](http://y)*", "title", "dictionary_size is _best_.", {}, {})
    text = describe("1", None, [], [grid] * 200, "id")
    assert len(text) <= LONGEST_VALUE and text.endswith("has it all.")
    assert not any(sign in text for sign in ("<b>", "[x]", "http://", " _best")) and "dictionary_size" in text
