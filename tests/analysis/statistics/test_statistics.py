import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analysis.statistics.intervals import MOST_SEEDS, Estimate, holm
from analysis.statistics.search import gains, importances
from search_spaces.sections.metrics import ACCURACY
from tests.support.synthetic import Rows, large_study


def by_method(rows):
    return rows.study().leaderboard.set_index("method")


def test_an_interval_by_hand():
    """The mean is 0.82 and the deviation 0.02. A t table gives 4.303 for two degrees of freedom."""
    half = 4.303 * 0.02 / math.sqrt(3)
    assert Estimate.of([0.80, 0.82, 0.84]).interval == pytest.approx((0.82 - half, 0.82 + half), abs=1e-5)


@given(st.integers(2, 30), st.integers(0, 1000))
def test_intervals_and_p_values_are_scipys(seeds, seed):
    first, second = np.random.default_rng(seed).normal(0.8, 0.02, (2, seeds))
    ours, theirs = Estimate.of(first - second), stats.ttest_rel(first, second)
    assert ours.p_value == pytest.approx(theirs.pvalue)
    assert ours.interval == pytest.approx(tuple(theirs.confidence_interval()))


def test_holm_by_hand():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.6, 0.9]) == [1, 1] and holm([]) == []


@pytest.mark.parametrize(("effect", "seeds"), [(1, 10), (0.8, 15), (0.5, 34), (0, MOST_SEEDS + 1), (500, 3)])
def test_seeds_needed_are_those_of_the_power_tables(effect, seeds):
    assert Estimate(effect, 1, 2).seeds_needed(0.05) == seeds


def test_equal_values_give_no_certainty():
    rows = Rows().add("l1", 0.8, [0.800, 0.810]).add("spline", 0.8, [0.801, 0.811])
    assert by_method(rows)["verdict"]["spline"] == "no clear difference"


def test_the_leaderboard_averages_each_winner_over_its_complete_seeds():
    rows = Rows().add("dense", 0.9, [0.90, 0.92], budget=None).add("a", [0.7, 0.9], [0.99, 0.99])
    board = rows.add("a", 0.8, [0.70, 0.76, None]).add("b", 0.6, 0.8).study().leaderboard
    assert board[["method", "trial", "seeds"]].to_numpy().tolist() == [
        ["dense", 0, 2],
        ["b", 7, 1],
        ["a", 4, 2],
    ]
    assert board["test_accuracy"].tolist() == pytest.approx([0.91, 0.80, 0.73])
    assert board["test_accuracy_std"][2] == pytest.approx(0.06 / math.sqrt(2))
    assert board["test_low"].isna().tolist() == [False, True, False]


def test_each_method_meets_the_baseline_of_its_kind_that_validation_chose():
    l1, spline, hgnp = [0.80, 0.82, 0.84, 0.86], [0.83, 0.851, 0.869, None], [0.81, 0.81, 0.85, 0.85]
    rows = Rows().add("l1", 0.8, l1).add("random", 0.7, [0.9, 0.9, 0.9, 0.91]).add("spline", 0.85, spline)
    rows.add("hgnp", 0.9, hgnp).add("koopman", 0.9, [0.5, 0.61, 0.7]).add("magnitude", 0.95, [0.7, 0.8, 0.9])
    board = by_method(rows)
    assert board["baseline"].to_dict() == dict.fromkeys(
        ("l1", "random", "spline", "hgnp"), "l1"
    ) | dict.fromkeys(("koopman", "magnitude"), "magnitude")
    paired = stats.ttest_rel(spline[:3], l1[:3])
    assert board.loc["spline", ["difference_low", "difference_high"]].tolist() == pytest.approx(
        paired.confidence_interval()
    )
    # The least of three p-values among the structured models. The masks are a family of their own.
    assert board["p_value"]["spline"] == pytest.approx(3 * paired.pvalue)
    assert board["p_value"]["koopman"] == pytest.approx(
        stats.ttest_rel([0.5, 0.61, 0.7], [0.7, 0.8, 0.9]).pvalue
    )
    assert board["verdict"][["spline", "hgnp", "koopman", "l1"]].tolist() == [
        "better",
        "no clear difference",
        "worse",
        "baseline",
    ]

    said = rows.study().recommendations.set_index("method")["sureness"]
    assert list(said.index) == ["hgnp", "magnitude"]
    assert (
        said["hgnp"].startswith("No clear difference from l1")
        and "spline, random clearly beat" in said["hgnp"]
    )
    assert "Clearly better than koopman, the runner-up: +19.67 points" in said["magnitude"]


def test_holm_withholds_a_claim_that_one_test_alone_would_make():
    rows = Rows().add("l1", 0.8, [0.8, 0.8, 0.8]).add("spline", 0.9, [0.82, 0.83, 0.84])
    assert by_method(rows)["verdict"]["spline"] == "better"
    line = by_method(rows.add("hgnp", 0.7, [0.79, 0.8, 0.82])).loc["spline"]
    assert line["difference_low"] > 0 and (line["verdict"], line["seeds_needed"]) == (
        "no clear difference",
        4,
    )


def test_one_seed_or_no_baseline_gives_no_claim():
    board = by_method(Rows().add("l1", 0.5, 0.5).add("spline", 0.9, 0.9).add("koopman", 0.9, [0.8, 0.9]))
    assert board["verdict"][["spline", "koopman"]].tolist() == [
        "one seed: no claim",
        "no baseline of this kind",
    ]
    assert board[["p_value", "difference_low", "seeds_needed"]].isna().all(axis=None)


def test_a_dead_heat_goes_to_the_baseline():
    rows = Rows().add("koopman", 0.9, [0.9, 0.91]).add("magnitude", 0.9, [0.8, 0.81])
    assert rows.study().recommendations["method"].tolist() == ["magnitude"]


def test_a_front_is_read_at_round_sizes():
    rows = (
        Rows()
        .add("l1", 0.9, 0.9, None, 0.6)
        .add("l1", 0.8, 0.8, None, 0.3)
        .add("spline", 0.7, 0.7, None, 0.15)
    )
    chosen = rows.study().recommendations
    assert chosen[["budget", "trial"]].to_numpy().tolist() == [[0.5, 1], [0.2, 2]]


def test_the_gain_is_over_the_first_trial():
    rows = (
        Rows()
        .add("a", 0.7, 0.72)
        .add("a", 0.8, 0.75)
        .add("a", 0.6, 0.99)
        .add("b", 0.5, None)
        .add("b", 0.5, 0.5)
    )
    first, second = gains(rows.study().searches, ACCURACY)
    assert (first["val_gain"], first["test_gain"], first["winner"]) == pytest.approx((0.1, 0.03, 1))
    assert second["status"] == "failed" and math.isnan(second["val_gain"])


def test_importances_find_the_setting_that_matters():
    study = large_study(200)
    complete, searched = study.complete_searches["spline"], study.searched("spline")
    assert importances(complete, searched, ACCURACY)["rate"] > 0.8
    assert importances(complete[:5], searched, ACCURACY) == {}
