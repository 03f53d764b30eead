"""What a sampler sees of a very long search."""

import copy
import heapq
from collections.abc import Container

from optuna.storages import InMemoryStorage
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

RECENT = 300
_BEST = 25  # TPE counts at most this many trials as good.


class BestAndRecent(InMemoryStorage):
    """A storage for one study that lists its latest trials, and of the older ones only the best.

    TPE walks through all that it is shown for each new trial, so a search's time would grow with its square.
    """

    def __init__(self) -> None:
        super().__init__()
        self._ranked = 0  # How many of the older trials have been looked at.
        self._contenders: list[int] = []  # The numbers of the best of them, and of the unfinished ones.

    def get_all_trials(
        self, study_id: int, deepcopy: bool = True, states: Container[TrialState] | None = None
    ) -> list[FrozenTrial]:
        trials = super().get_all_trials(study_id, deepcopy=False)
        older = [trials[number] for number in self._contenders] + trials[self._ranked : -RECENT]
        complete = [trial for trial in older if trial.state == TrialState.COMPLETE]
        best = sorted(trial.number for trial in _best(complete, self.get_study_directions(study_id)))
        self._ranked = max(0, len(trials) - RECENT)
        self._contenders = sorted(best + [trial.number for trial in older if not trial.state.is_finished()])
        shown = [trials[number] for number in best] + trials[-RECENT:]
        shown = [trial for trial in shown if states is None or trial.state in states]
        return copy.deepcopy(shown) if deepcopy else shown


def _best(trials: list[FrozenTrial], directions: list[StudyDirection]) -> list[FrozenTrial]:
    """The trials with the best scores, or with a score and a size those on the Pareto front."""
    sign = -1 if directions[0] == StudyDirection.MAXIMIZE else 1
    if len(directions) == 1:
        return heapq.nsmallest(_BEST, trials, key=lambda trial: sign * trial.values[0])
    front: list[FrozenTrial] = []
    for trial in sorted(trials, key=lambda trial: (trial.values[1], sign * trial.values[0])):
        if not front or sign * trial.values[0] < sign * front[-1].values[0]:
            front.append(trial)
    return front
