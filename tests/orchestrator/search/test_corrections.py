"""Cutting a winner again, on a real ledger. Scores and times are made up, so the answer is known."""

from contextlib import closing
from dataclasses import replace

import pytest

from analysis import Report
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import selected_trials
from orchestrator.ledger.table import trials_table
from orchestrator.search.agenda import Agenda
from orchestrator.search.plan import make_plan
from prunetune.cli.leaderboards import show_latencies
from prunetune.cli.terminal import console
from search_spaces.reading.study_file import read_study
from search_spaces.records.facts import LatencySetting
from search_spaces.sections.latency import SHARE, SHARE_ERROR, Latency
from tests.support.helpers import make_task, small_study
from tests.support.simulated_hardware import Simulated
from tests.support.synthetic import Rows
from trainables.outcome import Outcome

SETTING = LatencySetting(node="here", device="CPU", threads=1, batch=1)


def study_with(path, measured, error=0.001, trials=2):
    """`measured` is a model's share for each number of corrections. None makes that cut infeasible."""
    changes = {"size": "latency", "budgets": [0.5], "methods": ["spline"], "seeds": [0, 1], "finetune": 0}
    plan = make_plan(read_study(small_study(**changes, trials=trials)))
    while True:
        with closing(ledger := Ledger(path / "study.db")):  # Anew, as after a kill.
            if not (agenda := Agenda(plan.study, plan.cells, ledger)).rows_to_come():
                return [row for row in ledger.rows if not row.is_unpruned]
            while row := agenda.open_row(blocked=set()):
                cuts = len(row.spec.corrections)
                figures = {"val_score": 0.8 - cuts / 10 + row.spec.values.get("refit", 0) / 50, "size": 0.5}
                ledger.finish(
                    row, Outcome("complete", figures=figures) if measured[cuts] else Outcome("infeasible")
                )
            won = [row for row in ledger.rows if row.trial in selected_trials(ledger.rows)]
            times = {row: {SHARE: measured[len(row.spec.corrections)], SHARE_ERROR: error} for row in won}
            ledger.set_latencies(SETTING, times, adding=True)


def selected(rows):
    return [(row.spec.seed, row.spec.corrections) for row in rows if row.trial in selected_trials(rows)]


@pytest.mark.parametrize(("measured", "error"), [(0.53, 0.001), (0.57, 0.1)])
def test_a_winner_that_meets_its_budget_or_cannot_be_judged_stays(tmp_path, measured, error):
    assert selected(study_with(tmp_path, [measured], error)) == [(0, []), (1, [])]


@pytest.mark.parametrize("first", [0.6, 0.4])
def test_a_winner_that_misses_is_replaced_by_its_settings_on_a_corrected_table(tmp_path, first):
    rows = study_with(tmp_path, [first, 0.51])
    assert selected(rows) == [(0, [[0.5, first]]), (1, [[0.5, first]])]
    assert len(rows) == 5 and rows[3].spec.values == rows[1].spec.values != rows[0].spec.values
    assert trials_table(rows)[SHARE].tolist()[1:] == [first, first, 0.51, 0.51]


def test_it_is_cut_again_twice_at_most(tmp_path):
    assert selected(study_with(tmp_path, [0.7, 0.65, 0.6]))[0] == (0, [[0.5, 0.7], [0.5, 0.65]])


def test_the_winner_stays_when_the_corrected_table_leaves_no_model(tmp_path):
    rows = study_with(tmp_path, [0.9, None])
    assert selected(rows) == [(0, []), (1, [])] and rows[-1].outcome.status == "infeasible"


def test_further_trials_start_from_the_corrected_table(tmp_path):
    before = len(study_with(tmp_path, [0.6, 0.5]))
    added = [row for row in study_with(tmp_path, [0.6, 0.5], trials=4)[before:] if row.spec.phase == "search"]
    assert [row.spec.corrections for row in added] == [[[0.5, 0.6]]] * 2


def test_the_report_and_the_ending_show_both_figures_and_each_doubt(capsys):
    rows = (
        Rows()
        .add("dense", 0.9, 0.9, None)
        .add("spline", 0.8, 0.8)
        .add("l1", 0.7, 0.7)
        .add("random", 0.6, 0.6)
    )
    for row, figures in zip(rows, [(1, 0), (0.52, 0.004), (0.71, 0.004), (0.5, 0.2)], strict=True):
        row.later_values = dict(zip((SHARE, SHARE_ERROR), figures, strict=True))
    table = Simulated(fixed=5000).table_for(make_task(size="latency"))
    study = replace(rows.study(latency_table=table), measure="latency", latency=Latency())
    show_latencies(console(), study)
    assert capsys.readouterr().out.splitlines()[1:] == [
        "  spline, trial 1: 0.50 by the table, 0.52 ± 0.00 measured; budget 0.5 met",
        "  l1, trial 2: 0.50 by the table, 0.71 ± 0.00 measured; budget 0.5 missed",
        "  random, trial 3: 0.50 by the table, 0.50 ± 0.20 measured; budget 0.5 too noisy to tell",
    ]
    page = Report(study, in_full=False).page()
    for words in ("0.520", "<td>missed</td>", "below the cost of what cannot be cut", "--out model.onnx"):
        assert words in page
