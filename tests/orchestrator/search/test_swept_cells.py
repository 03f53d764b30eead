"""A sweep's rows on a real Optuna ledger, with made-up results."""

from collections import Counter
from contextlib import closing

import pytest

from orchestrator.ledger.ledger import Ledger
from orchestrator.search.agenda import Agenda
from orchestrator.search.plan import make_plan
from search_spaces.errors import InputError
from search_spaces.reading.sweep_of import read_sweep
from tests.support.helpers import small_study
from trainables.outcome import Outcome

OWN = """
from typing import Literal
import pydantic, prunetune

class Own(prunetune.UnitMethod):
    class Settings(prunetune.Settings):
        share: float = pydantic.Field(0.5, le=1)
        norm: Literal["a", "b", "c"] = "b"
        signed: bool = False
        samples: int = 2
        note: str = "text"

    def score(self, model, layer):
        return layer.weight.abs().sum(dim=1)
"""


def plan_of(changes=(), refit=False, **keys):
    return make_plan(
        read_sweep(small_study(**{"budgets": [0.5], "seeds": [0, 1]} | keys), changes, (), refit)
    )


def rows_of(path, plan, status="complete"):
    with closing(Ledger(path / "study.db")) as ledger:
        ledger.recover()
        agenda = Agenda(plan.study, plan.cells, ledger)
        total = len(ledger.rows) + agenda.rows_to_come()
        while row := agenda.open_row(blocked=set()):
            if not row.finished:
                ledger.finish(row, Outcome(status, figures={"val_score": 0.5, "size": 0.5}))
            assert len(ledger.rows) + agenda.rows_to_come() == total
        return [row for row in ledger.rows if not row.is_unpruned]


def work_of(rows):
    return Counter((row.spec.label, row.spec.seed, frozenset(row.spec.values.items())) for row in rows)


@pytest.mark.parametrize("status", ["complete", "infeasible"])
def test_every_point_runs_once_on_every_seed_whatever_the_first_gave(tmp_path, status):
    rows = rows_of(tmp_path, plan_of(trials=1), status)
    points = {"spline": 5, "hgnp": 16, "edmd": 16, "spectral": 5, "koopman": 3}
    assert Counter(row.spec.label for row in rows) == {label: 2 * count for label, count in points.items()}
    assert set(work_of(rows).values()) == {1}
    assert {row.spec.label for row in rows if row.spec.budget is None} == {"edmd", "spectral"}


def test_a_finer_grid_and_the_refit_add_only_what_is_missing(tmp_path):
    before = work_of(rows_of(tmp_path, plan_of(methods=["spline", "koopman"])))
    after = work_of(rows_of(tmp_path, plan_of(["sweep.values=6"], True, methods=["spline", "koopman"])))
    assert before <= after and set(after.values()) == {1} and len(after) == 2 * 2 * (6 + 3)


def test_a_searched_rate_of_fine_tuning_is_held():
    (cell,) = plan_of(methods=["spline"], finetune={"epochs": 1, "lr": [0.05, 0.001]}).cells
    assert {point["finetune.lr"] for point in cell.grid()} == {0.05}


def test_a_users_method_sweeps_what_it_declares_unless_the_study_fixes_it(tmp_path):
    (tmp_path / "own.py").write_text(OWN)

    def swept(**written):
        (cell,) = plan_of(methods={"own": {"method": f"{tmp_path}/own.py:Own", **written}}).cells
        return {name: each.values for name, each in cell.swept.items()}, len([*cell.grid()])

    grids = {"share": (0.125, 0.25, 0.5, 1), "norm": ("a", "b", "c"), "signed": (False, True)}
    assert swept(samples=7) == (grids, 1 + 3 + 2 + 1)
    assert swept(share=0.3, signed=True, samples=[3, 1, 9]) == (
        {"norm": ("a", "b", "c"), "samples": (1, 3, 9)},
        9,
    )


@pytest.mark.parametrize(("budgets", "span"), [([0.95], "fc2:act3"), ([0.95, 0.3], "fc1:act3")])
def test_edmd_keeps_one_span_with_which_the_smallest_budget_is_in_reach(budgets, span):
    (cell,) = plan_of(methods=["edmd"], budgets=budgets).cells
    assert {point["span"] for point in cell.grid()} == {span}


def test_a_method_with_nothing_to_vary_says_so_and_does_not_run(tmp_path):
    (row,) = rows_of(tmp_path, plan_of(methods=["koopman"], train={"epochs": 1}))
    assert row.outcome.status == "not_applicable" and "train.epochs of 3 or more" in row.outcome.message


def test_a_grid_that_is_too_large_is_refused():
    with pytest.raises(InputError, match="1,600 points"):
        plan_of(methods={"hgnp": {name: [*range(1, 41)] for name in ("mu", "bound")}})
