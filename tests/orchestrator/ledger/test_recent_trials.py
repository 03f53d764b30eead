import random

import optuna
import pytest

from orchestrator.ledger.recent_trials import RECENT, BestAndRecent


@pytest.mark.parametrize("directions", [["maximize"], ["minimize"], ["maximize", "minimize"]])
def test_a_sampler_sees_the_latest_trials_and_the_best_of_the_older_ones(directions):
    generator = random.Random(0)
    trials = [
        optuna.create_trial(values=[generator.random() for _ in directions]) for _ in range(RECENT + 80)
    ]
    older, seen = (
        optuna.create_study(storage=each, directions=directions) for each in (None, BestAndRecent())
    )
    older.add_trials(trials[:80])
    seen.add_trials(trials[:RECENT])
    assert len(seen.trials) == RECENT
    seen.add_trials(trials[RECENT:])
    by_score = sorted(older.trials, key=lambda trial: trial.values[0], reverse=directions[0] == "maximize")
    best = by_score[:25] if len(directions) == 1 else older.best_trials
    assert [each.number for each in seen.trials] == [
        *sorted(each.number for each in best),
        *range(80, RECENT + 80),
    ]
    assert seen.ask().number == RECENT + 80
