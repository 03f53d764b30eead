from orchestrator.tune.scheduler import Halving
from search_spaces.sections.metrics import METRICS
from tests.orchestrator.ledger.test_ranking import row
from trainables.outcome import Epoch, Outcome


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


def test_where_lower_is_better_asha_stops_the_higher_score():
    rows = ledger_with_one_result()
    for each in rows:
        each.metric = METRICS["regression"]["mae"]
    assert [Halving(rows).should_stop(rows[1], epoch(score)) for score in (0.7, 0.9)] == [False, True]


def test_a_model_is_judged_no_worse_than_it_was_before_fine_tuning():
    def is_stopped(before, phase="fine-tuning"):
        rows = ledger_with_one_result()
        rows[0].outcome.history = [epoch(0.8, phase=phase)]
        outcome = Outcome(history=[epoch(0.1, phase=phase)], figures={"pruned_score": before})
        return Halving(rows).trails(rows[1], outcome)

    assert [is_stopped(0.9), is_stopped(0.5), is_stopped(0.9, phase="train")] == [False, True, True]
