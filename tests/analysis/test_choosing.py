from dataclasses import replace

import pytest

import analysis
from search_spaces.errors import InputError
from search_spaces.sections.metrics import METRICS
from tests.support.synthetic import Rows

ROWS = (
    Rows()
    .add("dense", 0.97, 0.5, None)
    .add("magnitude", 0.99, 0.5, 0.1)
    .add("l1", 0.95, 0.4, 0.5)
    .add("spline", 0.9, 0.6, 0.2)
    .add("l1", 0.8, 0.7, 0.1)
)


def choose(rows, constant=None, **limits):
    study = replace(rows.study(), constant=constant or {})
    return analysis.choose(study, analysis.ExportLimits(**limits), lambda _: True)


@pytest.mark.parametrize(
    ("limits", "trial"),
    [
        ({}, 2),
        ({"max_keep": 0.2}, 3),
        ({"max_size": 0.15}, 4),
        ({"min_accuracy": 0.85}, 3),
        ({"method": "l1", "max_keep": 0.3}, 4),
        ({"method": "magnitude"}, 1),
        ({"method": "dense"}, 0),
    ],
)
def test_the_choice_goes_by_validation_data(limits, trial):
    assert choose(ROWS, **limits) == trial


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"max_keep": 0.05}, "smallest model has 0.1"),
        ({"min_accuracy": 0.96}, "has 0.9500 on validation data"),
        ({"min_accuracy": 90}, "expected a fraction"),
        ({"method": "l2"}, "unknown method"),
    ],
)
def test_limits_that_no_model_meets_say_what_comes_closest(limits, words):
    with pytest.raises(InputError, match=words):
        choose(ROWS, **limits)


def test_the_control_is_chosen_only_by_name():
    rows = (
        Rows().add("dense", 0.9, 0.9, None).add("l1", 0.8, 0.8).add("dense+finetune", [0.95, 0.99], 0.9, None)
    )
    assert [choose(rows, method=name) for name in (None, "dense", "dense+finetune")] == [1, 0, 2]


@pytest.mark.parametrize("limits", [{}, {"max_size": 0.5}])
def test_the_choice_is_the_recommendation_and_not_the_first_seeds_best(limits):
    rows = Rows().add("l1", [0.95, 0.8, 0.8], 0.9).add("spline", [0.9, 0.9, 0.9], 0.9)
    assert choose(rows, **limits) == rows.study().recommendations["trial"][0] == 3


def test_a_study_of_masks_alone_gives_its_recommended_mask():
    assert choose(Rows().add("magnitude", 0.8, 0.8).add("koopman", 0.9, 0.8)) == 1


@pytest.mark.parametrize(("val", "test"), [(0.99, 0.995), (0.992, 0.99), (0.9, 0.9)])
def test_a_model_no_better_than_a_constant_is_never_recommended(val, test):
    rows, constant = Rows().add("l1", val, [test] * 3), {"val": 0.99, "test": 0.99}
    study = replace(rows.study(), constant=constant)
    assert study.recommendations.empty and study.recommended is None and len(study.leaderboard) == 1
    assert "no better than a constant" in analysis.Report(study, in_full=False).page()
    for limits in ({}, {"max_keep": 0.9}, {"min_accuracy": 0.5}):
        with pytest.raises(InputError, match=r"no better than a constant answer, whose accuracy is 99\.00%"):
            choose(rows, constant, **limits)
    assert choose(rows, constant, method="l1") == 0


def test_a_clear_lead_on_validation_data_stands_and_the_test_data_is_doubted():
    study = replace(Rows().add("l1", 0.9, 0.08).study(), constant={"val": 0.1, "test": 0.1})
    assert study.recommended["trial"] == 0 and "same kind of data" in study.cautions[0]


def test_where_lower_is_better_a_budget_with_a_useful_model_keeps_its_recommendation():
    rows = Rows(METRICS["regression"]["rmse"]).add("l1", 12, 12, 0.5).add("l1", 8, 9, 0.2)
    study = replace(rows.study(), constant={"val": 10, "test": 10})
    assert study.recommendations["budget"].tolist() == [0.2] and len(study.sureness_in_brief) == 1
    assert study.recommended["trial"] == 1 and "structured at 0.5:" in study.unrecommended
