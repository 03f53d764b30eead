from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from analysis import StudyData
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.table import trials_table
from orchestrator.search.dispatcher import Dispatcher
from orchestrator.search.plan import make_plan
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study
from trainables.training.stages import is_cached
from trainables.trial import perform


def files_in(folder):
    return lambda row: StudyFolder(folder).files(row.trial)


def work_through(folder, relabel=lambda data: data, **changes):
    """As a cluster with endless workers would: all that can start, in waves."""
    plan = make_plan(read_study(small_study(budgets=[0.5, 0.3], seeds=[0, 1], trials=2, **changes)))
    plan = replace(plan, task=plan.task.with_data(relabel(plan.task.data)))
    folder.mkdir()
    ledger = Ledger(folder / "study.db")
    dispatcher, stages = Dispatcher(plan, ledger, files_in(folder)), []
    while wave := list(iter(dispatcher.assign, None)):
        for assignment in wave:
            needs = assignment.work.stages(plan.task) if assignment.row else assignment.work.needs()
            assert all(is_cached(stage, plan.task) for stage in needs)
            stages += [] if assignment.row else [str(assignment)]
        for assignment in wave:
            for outcome in perform(assignment.work, plan.task):
                dispatcher.report(assignment, outcome)
    assert not dispatcher.has_work
    return ledger.rows, stages


def test_each_stage_runs_once_before_its_trials_and_a_second_study_runs_none(tmp_path, monkeypatch):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "cache"))
    methods = ["koopman", "spectral", "edmd"]
    rows, stages = work_through(tmp_path / "first", methods=methods)
    assert stages[:2] == ["dense training (seed 0)", "dense training (seed 1)"]
    assert len(stages) == len(set(stages)) > 6 and all(row.complete for row in rows)

    again, stages = work_through(tmp_path / "second", methods=methods)
    assert stages == []
    results = [
        sorted((r.cell[0], r.outcome.figures["test_accuracy"]) for r in each) for each in (rows, again)
    ]
    assert results[0] == results[1]


def test_scrambling_the_test_labels_changes_no_selection(tmp_path, monkeypatch):
    def scrambled(data):
        return replace(
            data, test=replace(data.test, targets=np.random.default_rng(0).permutation(data.test.targets))
        )

    def selections(name, **how):
        # A cache each: a trial whose stages exist starts in an earlier wave, and so has another number.
        monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / f"cache-{name}"))
        methods = ["spline", "edmd", "l1", "random"]
        rows, _ = work_through(tmp_path / name, **how, methods=methods, diagnostics=False)
        study = StudyData(
            name, trials_table(rows), methods, {"l1", "random"}, constant=rows[0].outcome.constant
        )
        searched = study.trials.filter(regex="^(trial|status|selected|val_accuracy|param\\..*)$")
        ranks = study.contests.set_index("trial")[["val_rank", "baseline"]].sort_index()
        return searched.join(ranks), study.recommended["trial"], study.trials["test_accuracy"]

    (chosen, exported, true), (again, exported_again, generator) = (
        selections("a"),
        selections("b", relabel=scrambled),
    )
    pd.testing.assert_frame_equal(chosen, again)
    assert exported == exported_again and generator.max() < 0.2 < true.median()


def test_a_failed_stage_fails_its_trials_and_is_not_tried_again(tmp_path):
    rows, stages = work_through(tmp_path / "study", methods=["koopman"], train={"epochs": 2, "lr": 1e12})
    assert len(stages) == len(set(stages)) == 3 and len(rows) == 8  # Two dense runs, and the first replay.
    assert all(row.outcome.status == "failed" and "dense training" in row.outcome.message for row in rows)


@pytest.mark.parametrize("comes_out_otherwise", [False, True])
def test_a_row_changes_only_if_its_model_comes_out_otherwise_when_it_is_made_again(
    tmp_path, comes_out_otherwise
):
    work_through(folder := tmp_path / "study", methods=["l1"], diagnostics=False)
    plan = make_plan(read_study(small_study(budgets=[0.5, 0.3], seeds=[0, 1], trials=2, methods=["l1"])))
    dispatcher = Dispatcher(plan, ledger := Ledger(folder / "study.db"), files_in(folder))
    before = (row := ledger.rows[2]).outcome
    assert dispatcher.remake([row]) == [row] and dispatcher.remake([row]) == []
    *_, outcome = perform((assignment := dispatcher.assign()).work, plan.task)
    outcome.figures["test_score"] -= 0.01 * comes_out_otherwise
    dispatcher.report(assignment, outcome)
    stored = Ledger(folder / "study.db").rows
    assert len(stored) == len(ledger.rows) and not dispatcher.has_work
    assert stored[2].outcome == (outcome if comes_out_otherwise else before) and outcome != before
