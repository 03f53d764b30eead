from hypothesis import given
from hypothesis import strategies as st

from orchestrator.ledger.rows import Row, TrialSpec, only_failed, selected_trials, winners
from trainables.outcome import Outcome

tenths = st.integers(0, 10).map(lambda n: n / 10)


def row(trial, accuracy=0.5, size=0.5, budget=0.5, status="complete", label="a", phase="search", test=0.0):
    figures = {"val_score": accuracy, "size": size, "test_score": test}
    return Row(
        trial, TrialSpec(label, "l1", "structured", budget, 0, phase), Outcome(status, figures=figures)
    )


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
    assert only_failed([each.spec.label for each in rows], [each.outcome.status for each in rows]) == ["b"]
