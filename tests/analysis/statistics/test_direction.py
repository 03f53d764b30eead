"""A metric where lower is better, in any unit, gives the conclusions of the accuracy that it mirrors."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis import Report, as_latex, as_markdown, cautions, render_comparison
from analysis.statistics.fronts import curve_crossings, curve_summaries, pareto_fronts
from analysis.statistics.search import gains
from search_spaces.errors import InputError
from search_spaces.sections.metrics import METRICS
from tests.analysis.test_choosing import choose
from tests.support.synthetic import Rows

RMSE = METRICS["regression"]["rmse"]


def mirrored(seed, budgets, unit=1000):
    """The same trials, with an error that falls as the accuracy rises."""
    generator, accurate, erring = np.random.default_rng(seed), Rows(), Rows(RMSE)
    cells = [(label, budget) for label in ("l1", "random", "spline", "hgnp") for budget in budgets]
    for label, budget in [("dense", None), *cells, *cells]:
        val, test = generator.uniform(0.6, 0.9) + generator.normal(0, 0.01, (2, 3))
        size = budget or generator.uniform(0.03, 1)
        accurate.add(label, val, test, budget, size)
        erring.add(label, unit * (1 - val), unit * (1 - test), budget, size)
    return accurate, erring


@pytest.mark.parametrize("budgets", [(0.5, 0.1), (None,)])
@pytest.mark.parametrize(("seed", "unit"), [(0, 1000), (1, 1), (2, 1e-6)])
def test_every_conclusion_is_the_same(seed, unit, budgets):
    rows = mirrored(seed, budgets, unit)
    accurate, erring = (each.study() for each in rows)
    assert accurate.trials["selected"].equals(erring.trials["selected"])
    columns = ["trial", "val_rank", "baseline", "verdict", "seeds_needed"]
    assert accurate.contests[columns].equals(erring.contests[columns])
    assert budgets == (None,) or {"better", "worse"} & set(erring.contests["verdict"])
    assert accurate.leaderboard["trial"].equals(erring.leaderboard["trial"])
    np.testing.assert_allclose(erring.contests["difference"], -unit * accurate.contests["difference"])
    np.testing.assert_allclose(erring.leaderboard["test_high"], unit * (1 - accurate.leaderboard["test_low"]))

    def conclusions(study):
        return (
            [line["trial"] for line in pareto_fronts(study)],
            [line["method"] for line in curve_summaries(study)],
            [(line["below"], round(line["size"], 6)) for line in curve_crossings(study)],
            [(line["winner"], line["val_gain"] > 0) for line in gains(study.searches, study.metric)],
            [said.partition(":")[0] for said in study.recommendations["sureness"]],
        )

    assert conclusions(accurate) == conclusions(erring)
    assert choose(rows[0]) == choose(rows[1])
    assert choose(rows[0], min_score=0.7) == choose(rows[1], max_score=0.3 * unit)


def test_a_hypervolume_runs_from_the_worst_score_to_the_best():
    study = Rows(RMSE).add("dense", 10, 10, None).add("l1", 30, 30, 0.1).add("l1", 15, 15, 0.5).study()
    (summary,) = curve_summaries(study)
    assert (summary["params"], summary["area"]) == pytest.approx((0.5 * 0.75, 22.5))


def test_equal_seeds_give_no_certainty_in_any_unit():
    rows = Rows(RMSE).add("l1", 50, [50.0, 50.0]).add("spline", 50, [49.99, 49.99])
    assert rows.study().leaderboard.set_index("method")["verdict"]["spline"] == "no clear difference"


def test_an_export_limit_on_the_wrong_side_is_refused():
    accurate, erring = mirrored(0, (0.5,))
    for rows, limits, words in (
        (erring, {"min_score": 300}, "Use --max-score"),
        (erring, {"max_score": 1}, "the best model that fits has"),
        (accurate, {"max_score": 0.9}, "Use --min-score"),
        (accurate, {"min_score": 90}, "expected a fraction"),
    ):
        with pytest.raises(InputError, match=words):
            choose(rows, **limits)


def test_pages_and_tables_print_the_metric_and_never_a_percentage_of_it():
    accurate, erring = (each.study() for each in mirrored(0, (None,)))
    score = f"{erring.leaderboard['test_score'][0]:.1f}"
    for text in (Report(erring).page(), as_markdown(erring), as_latex(erring)):
        assert "Test RMSE" in text and score in text and f"{score}%" not in text and "points from" not in text
    assert {
        len(digits) for digits in re.findall(r"[+−]\d+\.(\d+)", as_markdown(mirrored(0, (0.5,))[1].study()))
    } == {1}
    assert "The metrics differ" in cautions(both := {"a": accurate, "b": erring})[0]
    assert score in render_comparison(both) and "lower is better" in render_comparison(both)


@given(st.floats(-1e30, 1e30, allow_subnormal=False))
def test_a_score_of_any_size_prints_four_digits(score):
    assert float(RMSE.number(score).replace(",", "")) == pytest.approx(score, rel=5e-4, abs=0)
