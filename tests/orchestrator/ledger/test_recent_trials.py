import random

import optuna
import pytest
from optuna.trial import TrialState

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


@pytest.mark.parametrize("directions", [["maximize"], ["maximize", "minimize"]])
def test_looking_after_every_trial_shows_the_same_as_looking_once(directions):
    generator = random.Random(0)
    often, once = (optuna.create_study(storage=BestAndRecent(), directions=directions) for _ in range(2))
    for _ in range(RECENT + 80):
        trial = optuna.create_trial(values=[round(generator.random(), 1) for _ in directions])
        often.add_trial(trial)
        once.add_trial(trial)
        often.get_trials(deepcopy=False)
    assert [each.number for each in often.trials] == [each.number for each in once.trials]


def test_an_old_trial_that_ends_late_and_well_is_seen():
    study = optuna.create_study(storage=BestAndRecent(), direction="maximize")
    slow = study.ask()
    study.add_trials([optuna.create_trial(value=0.5)] * (RECENT + 40))
    assert study.get_trials(deepcopy=False, states=[TrialState.RUNNING]) == []
    study.tell(slow, 0.9)
    assert study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])[0].value == 0.9
