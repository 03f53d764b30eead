import pytest

from orchestrator.ledger.choosing import ExportLimits, choose
from orchestrator.ledger.rows import Row, TrialSpec
from search_spaces.errors import InputError
from tests.synthetic import Rows
from trainables.outcome import Outcome


def row(trial, label, kind, keep, val, phase="search"):
    figures = {"keep": keep, "size": keep, "val_accuracy": val, "val_score": val, "test_score": 1 - val}
    return Row(trial, TrialSpec(label, label, kind, None, 0, phase), Outcome("complete", figures=figures))


ROWS = [
    row(0, "dense", "dense", 1, 0.97, "dense"),
    row(1, "magnitude", "mask", 0.1, 0.99),
    row(2, "l1", "structured", 0.5, 0.95),
    row(3, "spline", "structured", 0.2, 0.9),
    row(4, "l1", "structured", 0.1, 0.8),
    row(5, "l1", "structured", 0.5, 0.98, "confirm"),
]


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
    assert choose(ROWS, ExportLimits(**limits)).trial == trial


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
        choose(ROWS, ExportLimits(**limits))


def test_the_control_is_chosen_only_by_name():
    rows = (
        Rows().add("dense", 0.9, 0.9, None).add("l1", 0.8, 0.8).add("dense+finetune", [0.95, 0.99], 0.9, None)
    )
    assert [choose(rows, ExportLimits(name)).trial for name in (None, "dense", "dense+finetune")] == [1, 0, 2]
