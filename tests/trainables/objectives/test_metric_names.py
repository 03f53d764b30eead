"""The name of a user's metric stays text wherever it is shown."""

import csv
import html
import io
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric_name

import prunetune
from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.ledger.snapshot import Snapshot
from prunetune.cli import terminal
from prunetune.views import write_views
from search_spaces.reading.study_file import read_study
from search_spaces.records.facts import StudyFacts
from tests.orchestrator.tracking.studies import MadeUpStudy
from tests.support.helpers import exhaustive_unless, small_study
from tests.support.synthetic import Rows
from trainables.objectives.user_objective import OwnObjective

ALL_IN_ONE = "=mAP@.5 <b>$\\x$ [/b] '率\"/²"
NAMES = [ALL_IN_ONE, "mAP@0.5", "F1 (macro)", "1-WER", "#1", "../a", "{{ 1 }} %s {0}"]


def metric_called(name):
    members = {"metric": name, "loss": None, "score": None}
    return OwnObjective(type("Named", (prunetune.Objective,), members)).metric


@given(st.text(st.characters(), max_size=79))
def test_any_name_gives_a_key_for_mlflow_and_one_line_for_a_figure(rest):
    metric = metric_called(f"a{rest}")
    _validate_metric_name(f"val_{metric.name}")
    ElementTree.fromstring(f"<text>{html.escape(metric.title)}</text>".encode())
    assert len(metric.title.splitlines()) == 1


@pytest.mark.parametrize("name", [exhaustive_unless(name == ALL_IN_ONE, name) for name in NAMES])
def test_it_is_shown_as_it_was_written(name, tmp_path):
    rows = Rows(metric := metric_called(name)).add("dense", 0.9, 0.9, None).add("l1", 0.5, 0.5)
    write_views(rows.study(), StudyFolder(tmp_path), in_full=True)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>" not in page and f">{name} against cost<" in html.unescape(page)
    assert name in "".join(ElementTree.parse(tmp_path / "figures/score-size.svg").getroot().itertext())
    for file in ("trials.csv", "leaderboard.csv"):
        with (tmp_path / file).open(encoding="utf-8") as lines:
            assert {line["metric"] for line in csv.DictReader(lines)} == {metric.name}
    assert metric.name[0] not in "=+-@"

    study = read_study(small_study(methods=["l1"], budgets=[0.5]))
    snapshot = Snapshot(StudyFolder(tmp_path), study, rows, StudyFacts(finished=True, metric=metric))
    for show in (terminal.show_results, terminal.show_results_in_full, terminal.show_status):
        (console := terminal.console()).file = io.StringIO()
        show(console, snapshot)
        assert name in " ".join(console.file.getvalue().split())


@pytest.mark.exhaustive
def test_mlflow_logs_it(tmp_path):
    made = MadeUpStudy(tmp_path)
    made.ledger.update_facts(metric=(metric := metric_called(ALL_IN_ONE)))
    made.add_winner().metric = metric
    made.write()
    _, _, (run,) = made.runs(sqlite_url(tmp_path / "mlflow.db"))
    assert run.data.metrics[f"val_{metric.name}"] == 0.9
