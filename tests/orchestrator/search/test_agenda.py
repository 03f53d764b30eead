"""The search on a real Optuna ledger. Results are made up here, so that the right answer is known."""

import math
from dataclasses import replace

import optuna
import pytest

from orchestrator.ledger.folder import sqlite_url
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import selected_trials
from orchestrator.search.agenda import Agenda
from orchestrator.search.plan import make_plan
from search_spaces.domains import Range
from search_spaces.methods.registry import additions
from search_spaces.reading.study_file import read_study
from search_spaces.sections.metrics import METRICS
from tests.support.helpers import CNN, FIVE, small_study
from trainables.outcome import Epoch, Outcome


def scored(accuracy, size=0.5):
    return Outcome("complete", figures={"val_score": accuracy, "size": size})


def peak_at(rho):
    return lambda values: scored(
        1 / (1 + abs(math.log(values.get("rho", 1) / rho))), values.get("keep") or 0.5
    )


def agenda_for(path, ranges="published", **changes):
    changes["search"] = changes.get("search", {}) | {"ranges": ranges}
    plan, ledger = (
        make_plan(read_study(small_study(**{"budgets": [0.5]} | changes))),
        Ledger(path / "study.db"),
    )
    ledger.recover()
    return Agenda(plan.study, plan.cells, ledger), ledger


def search(path, judge=lambda _: scored(0.5), **changes):
    agenda, ledger = agenda_for(path, **changes)
    while row := agenda.open_row(blocked=set()):
        if not row.finished:
            ledger.finish(row, judge(row.spec.values))
    assert agenda.rows_to_come() == 0
    return [row for row in ledger.rows if not row.is_unpruned]


def values_of(rows, name):
    return [row.spec.values[name] for row in rows]


def test_a_cell_starts_with_the_papers_settings(tmp_path):
    spline, hgnp, koopman = search(tmp_path, methods=["spline", "hgnp", "koopman"], trials=1)
    assert (spline.settings["rho"], hgnp.settings["mu"], hgnp.settings["bound"]) == (0.05, 0.001, 0.5)
    assert koopman.settings["epoch"] == 3


@pytest.mark.parametrize("sampler", ["tpe", "random", "grid"])
def test_by_default_the_papers_own_trial_is_followed_by_one_with_a_refit_and_optimal_widths(
    tmp_path, sampler
):
    rows = search(tmp_path, ranges="extended", methods=[*FIVE, "l1"], trials=2, search={"sampler": sampler})
    for label in [*FIVE, "l1"]:
        first, second = (row.spec.values for row in rows if row.spec.label == label)
        assert additions(label, first) == [] and not first.get("early_bird")
        assert second == first | {"refit": True} | ({} if label == "edmd" else {"scope": "optimal"})


def test_by_default_splines_switches_are_searched(tmp_path):
    rows = search(tmp_path, ranges="extended", methods="spline", trials=30)
    for name in ("refit", "merge", "early_bird"):
        assert set(values_of(rows, name)) == {False, True}
    assert set(values_of(rows, "scope")) == {"layer", "global", "optimal"}


def test_all_methods_search_the_same_fine_tuning_rates_from_the_studys_own(tmp_path):
    finetune = {"lr": {"low": 1e-4, "high": 0.1, "log": True}}
    rows = search(tmp_path, methods=["random", "obs"], trials=3, finetune=finetune)
    one, other = (values_of([r for r in rows if r.spec.label == n], "finetune.lr") for n in ("random", "obs"))
    assert one == other and one[0] == 0.05 and len(set(one)) == 3 and all(1e-4 <= lr <= 0.1 for lr in one)


@pytest.mark.parametrize("sampler", ["tpe", "random", "grid"])
def test_no_settings_run_twice_and_a_cell_ends_when_none_are_left(tmp_path, sampler):
    methods = {"magnitude": {"scope": ["global", "layer"]}}
    rows = search(tmp_path, methods=methods, trials=20, search={"sampler": sampler})
    tried = sorted(zip(values_of(rows, "epoch"), values_of(rows, "scope"), strict=True))
    assert tried == [(epoch, scope) for epoch in (1, 2, 3) for scope in ("global", "layer")]


def test_a_setting_without_effect_makes_no_new_trial(tmp_path):
    edmd = {
        "dictionary": "monomial",
        "rank": None,
        "truncation": ["svd", "data"],
        "epsilon": {"low": 1, "high": 2},
    }
    assert len(search(tmp_path, methods={"edmd": edmd})) == 1


@pytest.mark.parametrize("budgets", [[0.5], []])
def test_tpe_engages_after_three_results(tmp_path_factory, budgets):
    low, high = (
        values_of(
            search(tmp_path_factory.mktemp("s"), peak_at(rho), methods=["spline"], trials=5, budgets=budgets),
            "rho",
        )
        for rho in (0.01, 0.4)
    )
    assert low[:3] == high[:3] and low[3:] != high[3:]


def test_tpe_closes_in_on_the_best_setting(tmp_path_factory):
    def typical_miss(sampler):
        folder = tmp_path_factory.mktemp(sampler)
        rows = search(folder, peak_at(0.3), methods=["spline"], trials=24, search={"sampler": sampler})
        return sorted(abs(math.log(rho / 0.3)) for rho in values_of(rows[8:], "rho"))[8]

    assert typical_miss("tpe") < typical_miss("random") / 2


def test_free_workers_do_not_use_up_a_cell_before_tpe_has_results(tmp_path):
    agenda, _ = agenda_for(tmp_path, methods=["spline"])
    assert [row.spec.phase for row in iter(lambda: agenda.open_row(set()), None)] == [
        "dense",
        *["search"] * 3,
    ]


def test_infeasible_trials_are_told_to_optuna_and_not_counted(tmp_path):
    rows = search(
        tmp_path,
        lambda v: Outcome("infeasible") if v.get("rho", 1) < 0.1 else scored(0.5),
        methods=["spline"],
        trials=4,
    )
    statuses = [row.outcome.status for row in rows]
    assert statuses.count("complete") == 4 < len(rows)
    told = optuna.load_study(study_name="spline @ 0.5", storage=sqlite_url(tmp_path / "study.db")).trials
    assert [trial.state.name for trial in told] == [
        {"complete": "COMPLETE"}.get(s, "PRUNED") for s in statuses
    ]


def test_a_cell_that_never_fits_gives_up(tmp_path):
    assert len(search(tmp_path, lambda _: Outcome("infeasible"), methods=["spline"], trials=2)) == 20


def test_a_method_that_cannot_apply_or_fit_gets_one_row(tmp_path):
    rows = search(
        tmp_path,
        model=CNN | {"head": [], "ignore": ["stage1"]},
        methods=["edmd", "spline"],
        budgets=[0.001],
        seeds=[0, 1],
    )
    assert [row.outcome.status for row in rows] == ["not_applicable", "infeasible"]


def test_ranges_are_clipped_to_what_can_fit():
    methods = {
        "l1": {"keep": {"low": 0.001, "high": 0.9}},
        "edmd": None,
        "spectral": {"percentile": {"low": 0, "high": 99}},
    }
    l1, edmd, spectral = make_plan(read_study(small_study(methods=methods, budgets=[0.3]))).cells
    dense = 65 * 24 + 25 * 20 + 21 * 16 + 17 * 10
    assert l1.space["keep"] == Range((65 + 2 + 2 + 20) / dense, 0.3)
    assert edmd.space["rank"].high == (int(0.3 * dense) - 170) // (65 + 16)
    assert spectral.space["percentile"].low == 100 * 22 / 60  # Each first-layer unit saves 85 parameters.


def test_the_winner_alone_is_confirmed_and_more_trials_can_replace_it(tmp_path):
    study = {
        "methods": {"spline": {"rho": [0.05, 0.1, 0.3]}},
        "seeds": [0, 1, 2],
        "search": {"sampler": "grid"},
    }
    rows = search(tmp_path, peak_at(0.3), trials=2, **study)
    expected = [(0.05, 0), (0.1, 0), (0.1, 1), (0.1, 2)]
    assert [(row.settings["rho"], row.spec.seed) for row in rows] == expected
    rows = search(tmp_path, peak_at(0.3), trials=3, **study)
    assert [(row.settings["rho"], row.spec.seed) for row in rows] == [
        *expected,
        (0.3, 0),
        (0.3, 1),
        (0.3, 2),
    ]
    assert selected_trials(rows) == {row.trial for row in rows[4:]}


def test_confirm_all_repeats_every_setting(tmp_path):
    rows = search(tmp_path, methods=["l1"], seeds=[0, 1], search={"confirm": "all"})
    assert sorted((row.settings["scope"], row.spec.seed) for row in rows) == [
        (scope, seed) for scope in ("global", "layer") for seed in (0, 1)
    ]


def test_after_the_timeout_no_search_trial_starts(tmp_path):
    assert search(tmp_path, methods=["spline"], search={"timeout": 1e-9}) == []


def test_a_resumed_search_goes_on_as_an_unbroken_one(tmp_path_factory):
    whole, halves = tmp_path_factory.mktemp("whole"), tmp_path_factory.mktemp("halves")
    search(halves, peak_at(0.2), methods=["spline"], trials=4)
    first, second = (search(folder, peak_at(0.2), methods=["spline"], trials=7) for folder in (whole, halves))
    assert values_of(first, "rho") == values_of(second, "rho")


def test_a_ledger_left_half_written_is_settled(tmp_path):
    agenda, ledger = agenda_for(tmp_path, methods=["spline"])
    _, stopped, unfinished, untold = (agenda.open_row(set()) for _ in range(4))
    ledger.finish(stopped, Outcome("stopped", history=[Epoch("fine-tuning", 1, 2, 1.0, 0.4, 0)]))
    cell = optuna.load_study(study_name="spline @ 0.5", storage=sqlite_url(tmp_path / "study.db"))
    cell.ask()  # A driver that died between asking and noting the row.
    ledger._tell = lambda _: None  # And one that died between noting the outcome and telling it.
    ledger.finish(untold, scored(0.7))

    _, reopened = agenda_for(tmp_path, methods=["spline"])
    assert [(row.spec, row.outcome) for row in reopened.rows] == [
        (row.spec, row.outcome) for row in ledger.rows
    ]
    assert [trial.state.name for trial in cell.trials] == ["PRUNED", "RUNNING", "COMPLETE", "FAIL"]
    assert cell.trials[0].intermediate_values == {1: 0.4} and not unfinished.finished


def test_once_their_cost_is_known_the_longest_trials_go_first(tmp_path):
    def judge(values):
        epochs = [Epoch("train", 1, 1, 1.0, 0.5, macs=9 if "mu" in values else 1)]
        return replace(scored(0.5), history=epochs)

    rows = search(tmp_path, judge, methods=["spline", "hgnp"], trials=2, seeds=[0, 1])
    assert [row.spec.label for row in rows] == ["spline", "hgnp", "hgnp", "spline", "hgnp", "spline"]


def test_where_lower_is_better_tpe_closes_in_on_the_least_score(tmp_path):
    agenda, ledger = agenda_for(tmp_path, methods=["spline"], trials=24)
    ledger.update_facts(metric=METRICS["regression"]["rmse"])
    while row := agenda.open_row(blocked=set()):
        ledger.finish(row, scored(abs(math.log(row.spec.values.get("rho", 1) / 0.3))))
    rows = Ledger(tmp_path / "study.db").rows[1:]
    assert sorted(row.val_score for row in rows[8:])[8] < 0.5  # At random it would be 1.5.
    assert selected_trials(rows) == {min(rows, key=lambda row: row.val_score).trial}


@pytest.mark.parametrize(
    ("changes", "seeds"), [({}, [0, 1]), ({"finetune": 0}, []), ({"control": False}, [])]
)
def test_a_new_study_that_fine_tunes_ends_with_a_control_on_each_seed(tmp_path, changes, seeds):
    rows = search(tmp_path, methods="l1", seeds=[0, 1], **changes)
    after = Ledger(tmp_path / "study.db").rows[2 + len(rows) :]
    assert [(row.spec.label, row.spec.phase, row.spec.seed) for row in after] == [
        ("dense+finetune", "control", seed) for seed in seeds
    ]


@pytest.mark.parametrize(("rate", "opened"), [(0.01, ["control"]), ([0.1, 0.01], [])])
def test_the_control_runs_beside_the_last_trials_unless_it_needs_their_rate(tmp_path, rate, opened):
    agenda, _ = agenda_for(tmp_path, methods="random", trials=1, seeds=[0], finetune={"lr": rate})
    rows = iter(lambda: agenda.open_row(blocked=set()), None)
    assert [row.spec.phase for row in rows] == ["dense", "search", *opened]


def test_the_control_takes_the_best_trials_rate(tmp_path):
    def judge(values):
        return scored(0.9 if values.get("finetune.lr") == 0.001 else 0.5)

    search(tmp_path, judge, methods="random", seeds=[0, 1], finetune={"lr": [0.1, 0.001, 0.01]})
    assert values_of(Ledger(tmp_path / "study.db").rows[-2:], "finetune.lr") == [0.001, 0.001]
