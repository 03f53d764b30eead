import random
from collections import Counter

import pytest

from orchestrator.ledger.rows import Row, Tally, TrialSpec
from trainables.outcome import Outcome


def new_row(number, corrections=0):
    spec = TrialSpec("l1", "l1", "structured", 0.5, 0, "search", corrections=[[0.5, 0.6]] * corrections)
    return Row(number, spec)


@pytest.mark.parametrize("seed", range(5))
def test_the_counts_are_those_of_all_rows_in_whatever_order_they_finish(seed):
    generator, rows = random.Random(seed), []
    tally = Tally(rows)
    for _ in range(60):
        for _ in range(generator.randrange(3)):
            rows.append(new_row(len(rows), generator.randrange(len(rows) + 1)))
        for row in rows:
            if not row.finished and generator.random() < 0.3:
                row.outcome = Outcome(generator.choice(["complete", "infeasible", "failed", "stopped"]))
        counts = tally.counts()
        assert counts.unfinished == [row for row in rows if not row.finished]
        assert counts.statuses == Counter(row.outcome.status for row in rows if row.finished)
        assert counts.finished == sum(row.finished for row in rows)
        corrections = [len(row.spec.corrections) for row in rows if row.complete]
        assert counts.most_corrections == max(corrections, default=0)


def test_a_finished_row_is_not_read_again():
    rows = [new_row(0), new_row(1)]
    rows[0].outcome = Outcome("complete")
    tally = Tally(rows)
    tally.counts()
    rows[0].outcome = None
    assert (tally.counts().finished, tally.counts().unfinished) == (1, [rows[1]])
