"""What a sampler sees of a very long search."""

import heapq
from collections.abc import Container

from optuna.storages import InMemoryStorage
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

RECENT = 300
_BEST = 25  # TPE models no more than these as good.


class BestAndRecent(InMemoryStorage):
    """Lists a study's latest trials, and of the older ones only the best.

    TPE walks through all that it is shown for each new trial, so a search's time would grow with its square.
    """

    def get_all_trials(
        self, study_id: int, deepcopy: bool = True, states: Container[TrialState] | None = None
    ) -> list[FrozenTrial]:
        trials = super().get_all_trials(study_id, deepcopy, states)
        older = [trial for trial in trials[:-RECENT] if trial.state == TrialState.COMPLETE]
        best = _best(older, self.get_study_directions(study_id))
        return sorted(best, key=lambda trial: trial.number) + trials[-RECENT:]


def _best(trials: list[FrozenTrial], directions: list[StudyDirection]) -> list[FrozenTrial]:
    """By score, or for a score and a size those on the Pareto front."""
    sign = -1 if directions[0] == StudyDirection.MAXIMIZE else 1
    if len(directions) == 1:
        return heapq.nsmallest(_BEST, trials, key=lambda trial: sign * trial.values[0])
    front: list[FrozenTrial] = []
    for trial in sorted(trials, key=lambda trial: (trial.values[1], sign * trial.values[0])):
        if not front or sign * trial.values[0] < sign * front[-1].values[0]:
            front.append(trial)
    return front
