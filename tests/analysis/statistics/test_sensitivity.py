import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analysis import SweepReport, finding
from analysis.statistics.sensitivity import swept_grids
from search_spaces.sections.metrics import METRICS
from tests.support.synthetic import Rows, swept_facts, swept_rows, swept_study

RHO = {"rho": (0.01, 0.05, 0.1, 0.2, 0.4)}
PAIR = {"mu": (0.001, 0.01, 0.1), "bound": (0.1, 0.5, 2)}


def noisy(means, seeds=3, spread=0.002, seed=0):
    """Each seed has a level of its own, far larger than the noise."""
    generator = np.random.default_rng(seed)
    return np.add.outer(means, generator.normal(0, 0.02, seeds)) + generator.normal(
        0, spread, (len(means), seeds)
    )


def grid_of(*arguments, **changes):
    (grid,) = swept_grids(swept_study(*arguments, **changes))
    return grid


def test_the_margin_is_tukeys_for_a_design_with_the_seeds_as_blocks():
    val = noisy([0.8] * 5, spread=0.01)
    design = np.hstack([np.repeat(np.eye(5), 3, axis=0), np.tile(np.eye(3), (5, 1))])
    residuals = val.ravel() - design @ np.linalg.lstsq(design, val.ravel())[0]
    expected = stats.studentized_range.ppf(0.95, 5, 8) * math.sqrt(residuals @ residuals / 8 / 3)
    assert grid_of(RHO, val).margin == pytest.approx(expected)


def test_the_table_has_each_points_means_and_students_interval():
    val, test = noisy([0.8, 0.7, 0.6, 0.5, 0.4]), noisy([0.5] * 5, seed=1)
    table = SweepReport(swept_study(RHO, val, test)).table
    assert list(table)[:5] == ["method", "setting", "value", "setting_2", "value_2"]
    assert table["value"].tolist() == [*RHO["rho"]] and table["setting_2"].isna().all()
    assert table["paper"].tolist() == [False, True, False, False, False]
    for part, scores in (("val", val), ("test", test)):
        ends = stats.ttest_1samp(scores, 0, axis=1).confidence_interval()
        np.testing.assert_allclose(
            table[[f"{part}_{x}" for x in ("score", "low", "high")]].T, [scores.mean(1), *ends]
        )


def test_equal_values_are_seldom_called_different():
    wrong = sum(len(grid_of(RHO, noisy([0.8] * 5, spread=0.01, seed=n)).as_good) < 5 for n in range(300))
    assert wrong <= 0.08 * 300  # The level is 5%, and this is 2.4 standard errors above it.


@given(st.integers(0, 1000))
def test_test_scores_choose_nothing(seed):
    val = noisy([0.80, 0.801, 0.79, 0.7, 0.805], seed=seed)
    plain, other = grid_of(RHO, val), grid_of(RHO, val, 1 - val)
    assert plain.best.place == (val.mean(axis=1).argmax(),) and finding(plain) == finding(other)


@pytest.mark.parametrize(
    ("grids", "means", "words"),
    [
        (RHO, [0.8] * 5, "At budget 0.5, rho makes no clear difference: the widest gap is 0."),
        (RHO, [0.6, 0.8, 0.803, 0.8, 0.6], "points: rho 0.05 to 0.2."),
        (RHO, [0.6, 0.6, 0.803, 0.6, 0.8], "points: rho 0.4."),
        (RHO, [0.6, 0.6, 0.6, 0.8, 0.6], "the best is rho 0.2 (80."),
        (RHO, [0.6, 0.6, 0.6, 0.8, 0.6], "and the next is 19."),
        (PAIR, [0.8] * 9, "mu and bound make no clear difference"),
        (PAIR, [0.8] * 6 + [0.5] * 3, "points: mu 0.001 to 0.01 with any bound."),
        (
            PAIR,
            [0.801, 0.8, 0.8, 0.5, 0.5, 0.5, 0.5, 0.8, 0.5],
            "mu 0.001 with any bound, and 1 further pair.",
        ),
    ],
)
def test_the_sentence_names_the_best_and_what_is_as_good(grids, means, words):
    said = finding(grid_of(grids, noisy(means, spread=0.001)))
    assert words in said and ". " not in said


def test_a_value_that_ruins_one_seed_is_not_as_good_and_widens_no_margin():
    val = noisy([0.8] * 5)
    val[0, 1] = val[1, 2] = 0.2
    grid = grid_of(RHO, val)
    assert sorted(point.values[0] for point in grid.as_good) == [0.1, 0.2, 0.4] and grid.margin < 0.02


def test_a_point_that_fails_on_one_seed_cannot_win():
    val = noisy([0.9, 0.6, 0.6, 0.8, 0.6])
    val[0, 2] = math.nan
    grid = grid_of(RHO, val)
    assert grid.best.values == (0.2,) and "1 of the 5 values failed on some seed" in finding(grid)
    assert grid.lines[0]["seeds"] == 2
    assert "no value of rho gave a result" in finding(grid_of(RHO, np.full((5, 2), math.nan)))


def test_an_interrupted_sweep_compares_on_the_seeds_that_every_point_has():
    rows = swept_rows("spline", RHO, np.array([[0.5, 0.99], [0.6, 0.1], [0.7, 0.1], [0.8, 0.1], [0.4, 0.1]]))
    del rows[-1]
    asked = {row.trial: row.spec.values for row in rows}
    (grid,) = swept_grids(replace(rows.study(swept={"spline": swept_facts(RHO)}), asked=asked))
    assert grid.seeds == [0] and grid.best.values == (0.2,) and "one seed cannot tell" in finding(grid)


def test_where_lower_is_better_the_lowest_wins():
    grid = grid_of(RHO, 100 * noisy([0.9, 0.6, 0.9, 0.9, 0.9]), metric=METRICS["regression"]["rmse"])
    assert [point.values for point in grid.as_good] == [(0.05,)] and "points" not in finding(grid)


def test_a_setting_that_decides_the_size_shows_it_and_a_tie_goes_to_the_smaller():
    said = finding(grid_of({"percentile": (20, 50, 90)}, np.repeat([[0.8], [0.8], [0.5]], 3, 1), budget=None))
    assert "the best is percentile 50 (80.00%, at 33% of the size)" in said


def test_with_one_seed_the_samples_give_the_margin():
    right = np.random.default_rng(0).random((5, 1000)) < np.array([[0.8], [0.8], [0.8], [0.8], [0.5]])
    study = swept_study(RHO, right.mean(axis=1, keepdims=True))
    (grid,) = swept_grids(replace(study, sample_scores=lambda trial: right[trial - 1].tolist()))
    # Independent answers that are right 80% of the time give each mean this standard error.
    expected = stats.studentized_range.ppf(0.95, 5, math.inf) * math.sqrt(0.8 * 0.2 / 1000)
    assert grid.margin == pytest.approx(expected, rel=0.05) and len(grid.as_good) == 4


def test_a_twin_of_the_best_does_not_shrink_the_margin():
    right = np.random.default_rng(0).random((2, 1000)) < np.array([[0.82], [0.79]])

    def margin(*models):
        answers = right[[*models]]
        study = swept_study({"rho": tuple(range(len(models)))}, answers.mean(axis=1, keepdims=True))
        return swept_grids(replace(study, sample_scores=lambda trial: answers[trial - 1].tolist()))[0].margin

    assert margin(0, 0, 1) == margin(0, 1) > 0.02


def test_three_settings_are_varied_one_at_a_time():
    grids, rows = dict.fromkeys("abc", (1, 2, 3)), Rows()
    for name, value in [("a", 2), *((name, value) for name in grids for value in (1, 3))]:
        rows.add(
            "own",
            0.9 if (name, value) == ("b", 3) else 0.5,
            [0.5] * 2,
            values=dict.fromkeys(grids, 2) | {name: value},
        )
    asked = {row.trial: row.spec.values for row in rows}
    found = swept_grids(replace(rows.study(swept={"own": swept_facts(grids)}), asked=asked))
    assert [([*grid.settings], len(grid.ranked), grid.best.values) for grid in found] == [
        (["a"], 3, (2,)),
        (["b"], 3, (3,)),
        (["c"], 3, (2,)),
    ]
