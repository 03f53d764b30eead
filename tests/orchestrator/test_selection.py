from hypothesis import given
from hypothesis import strategies as st

from orchestrator.ledger.rows import Order, Row, only_failed, selected_trials, winners
from orchestrator.tune.halving import Halving
from trainables.outcome import Epoch, Outcome

tenths = st.integers(0, 10).map(lambda n: n / 10)


def row(trial, accuracy=0.5, size=0.5, budget=0.5, status="complete", label="a", phase="search", test=0.0):
    figures = {"val_accuracy": accuracy, "size": size, "test_accuracy": test}
    return Row(trial, Order(label, "l1", "structured", budget, 0, phase), Outcome(status, figures=figures))


@given(st.lists(st.tuples(tenths, tenths), min_size=1, max_size=20))
def test_a_front_is_every_point_that_no_other_beats(points):
    front = winners([row(trial, *point, budget=None) for trial, point in enumerate(points)])
    unbeaten = {p for p in points if not any(q != p and q[0] >= p[0] and q[1] <= p[1] for q in points)}
    assert sorted(points[each.trial] for each in front) == sorted(unbeaten)


def test_only_complete_trials_win_and_test_data_has_no_say():
    rows = [row(0, 0.9, status="failed"), row(1, 0.9, status="stopped"), row(2, 0.6, test=1), row(3, 0.7)]
    assert selected_trials(rows) == {3}
    assert selected_trials([*rows, row(4, 0.7, size=0.4), row(5, 0.7, size=0.4)]) == {4}


def test_a_method_has_failed_only_if_nothing_of_it_completed():
    rows = [
        row(0, status="failed"),
        row(1),
        row(2, status="failed", label="b"),
        row(3, status="infeasible", label="c"),
    ]
    assert only_failed(rows) == ["b"]


def epoch(accuracy, number=1, phase="fine-tuning", last=4):
    return Epoch(phase, number, last, 1.0, accuracy, 0)


def ledger_with_one_result():
    rows = [row(0), row(1), row(2, budget=0.1), row(3, budget=0.1), row(4, phase="confirm")]
    rows[0].outcome.history = [epoch(0.8, number) for number in (1, 2, 3, 4)]
    return rows


def test_asha_stops_a_laggard_on_rungs_refilled_from_the_ledger():
    rows = ledger_with_one_result()
    stops = [Halving(rows).should_stop(rows[1], epoch(0.7, number)) for number in (1, 2, 3, 4)]
    assert stops == [True, True, False, False]
    assert not Halving(rows).should_stop(rows[1], epoch(0.9))


def test_asha_compares_within_one_cell_and_phase_of_the_search():
    rows = ledger_with_one_result()
    assert not Halving(rows).should_stop(rows[3], epoch(0.1))
    assert not Halving(rows).should_stop(rows[1], epoch(0.1, phase="train"))
    assert not Halving(rows).should_stop(rows[4], epoch(0.1))


def test_asha_lets_the_papers_settings_finish():
    rows = ledger_with_one_result()
    halving = Halving(rows)
    halving.should_stop(rows[3], epoch(0.9))
    assert not halving.should_stop(rows[2], epoch(0.1))
