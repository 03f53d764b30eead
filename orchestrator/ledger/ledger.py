"""The truth about which trials exist and how they ended: Optuna's database.

Each cell is an Optuna study. Rows outside the search have one of their own, so that no sampler learns
from them; its attributes hold the facts about the whole study, and values that arrive after a trial's end.

Samplers work on a copy of each study in memory: on the database, one ask and tell takes dozens of queries.
"""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy.exc import DatabaseError

from orchestrator.ledger.folder import sqlite_url
from orchestrator.ledger.recent_trials import BestAndRecent
from orchestrator.ledger.rows import Row, TrialSpec
from search_spaces.errors import InputError, WorkError
from search_spaces.folders import replacing
from search_spaces.migrations import upgraded_facts, upgraded_name, upgraded_outcome
from search_spaces.records.columns import LATENCIES
from search_spaces.records.facts import LatencySetting, StudyFacts
from search_spaces.sections.latency import SHARE, SHARE_ERROR
from trainables.outcome import Outcome

LATER_VALUES = ("latency_ms", "mlflow_run_id")

FAULTS = (DatabaseError, optuna.exceptions.StorageInternalError)

_TIMES = (*LATENCIES, SHARE, SHARE_ERROR)
_UNSEARCHED = "unsearched"
_LOCK_PATIENCE = 60  # Seconds that SQLite waits for another process's read or write.


class Ledger:
    """A study's rows and facts, kept in its database. Opening one only reads; `recover` prepares to write."""

    def __init__(self, path: Path) -> None:
        self.rows: list[Row] = []
        self._study_ids: dict[str, int] = {}
        self._trial_ids: dict[int, int] = {}
        self._stored: dict[str, list[FrozenTrial]] = {}  # Each study's trials, until its copy is made.
        self._copies: dict[str, optuna.Study] = {}
        self._numbers: dict[int, int] = {}
        self._untold: list[Row] = []
        self._rowless: list[int] = []
        try:
            if not path.exists():  # It is made aside, since a driver may be killed at any moment.
                with replacing(path) as partial:
                    optuna.storages.RDBStorage(sqlite_url(partial)).engine.dispose()
            options = {"connect_args": {"timeout": _LOCK_PATIENCE}}
            self._storage = optuna.storages.RDBStorage(sqlite_url(path), engine_kwargs=options)
            studies = {upgraded_name(study.study_name): study for study in self._storage.get_all_studies()}
            stored = studies[_UNSEARCHED].user_attrs if _UNSEARCHED in studies else {}
            self.facts = StudyFacts.model_validate(upgraded_facts(stored))
            for name, study in studies.items():
                self._read(name, self._storage.get_study_id_from_name(study.study_name))
        except FAULTS as error:
            reason = fault_reason(error)
            if not path.exists():
                raise WorkError(
                    f"{path} cannot be written ({reason}). Make room, and run it again."
                ) from None
            raise InputError(
                f"{path} cannot be read ({reason}). Restore it, or run the study anew."
            ) from None
        latest = {row.trial: row for row in sorted(self.rows, key=lambda row: (row.trial, row.attempt))}
        self.rows = list(latest.values())
        for row in self.rows:
            row.later_values = {
                name: stored[key] for name in LATER_VALUES if (key := f"{name}.{row.trial}") in stored
            } | stored.get("latency", {}).get("trials", {}).get(str(row.trial), {})

    def recover(self) -> None:
        """Settle what a dead driver left half-written. Its unfinished rows stay open, to run again."""
        while self._rowless:
            self._storage.set_trial_state_values(self._rowless.pop(), TrialState.FAIL)
        while self._untold:
            self._tell(self._untold.pop())

    def add(self, spec: TrialSpec) -> Row:
        """Open a row whose settings are already decided."""
        return self.ask(spec, RandomSampler(), {})

    def ask(self, spec: TrialSpec, sampler: BaseSampler, distributions: dict[str, BaseDistribution]) -> Row:
        """Open a row, with `sampler` deciding its searched settings."""
        (copy := self._copy(spec)).sampler = sampler
        trial = copy.ask(distributions)
        spec = replace(spec, values=spec.values | trial.params)
        row = Row(self.rows[-1].trial + 1 if self.rows else 0, spec, metric=self.facts.metric)
        self._enter(row, trial.params, distributions, trial.number)
        self.rows.append(row)
        return row

    def reopen(self, row: Row) -> None:
        """Open a finished row again. Optuna's trial cannot change, so a new one with its settings follows."""
        ended = self._storage.get_trial(self._trial_id(row))
        row.attempt, row.outcome = row.attempt + 1, Outcome()
        copy = self._copy(row.spec)
        number = copy.get_trials(False)[-1].number + 1
        copy.add_trial(self._enter(row, ended.params, ended.distributions, number))

    def finish(self, row: Row, outcome: Outcome) -> None:
        # The outcome is stored first: once told, a trial can no longer change.
        self._storage.set_trial_user_attr(self._trial_ids[row.trial], "outcome", asdict(outcome))
        row.outcome = outcome
        self._tell(row)

    def update_facts(self, **changes: Any) -> None:
        before, self.facts = self.facts, StudyFacts(**dict(self.facts) | changes)
        for name, value in self.facts.model_dump(mode="json", include={*changes}).items():
            if getattr(self.facts, name) != getattr(before, name):
                self._store(name, value)

    def set_later_value(self, row: Row, name: str, value: Any) -> None:
        self._store(f"{name}.{row.trial}", value)
        row.later_values[name] = value

    def set_latencies(
        self, setting: LatencySetting, times: dict[Row, dict[str, float]], adding: bool = False
    ) -> None:
        """Unless `adding`, replace all stored latencies, since the earlier ones may be another machine's."""
        if adding:
            times = {row: _times_of(row) for row in self.rows if _times_of(row)} | times
        by_trial = {str(row.trial): each for row, each in times.items()}
        self._store("latency", setting.model_dump() | {"trials": by_trial})
        self.facts = self.facts.model_copy(update={"latency": setting})
        for row in self.rows:
            row.later_values = {
                name: value for name, value in row.later_values.items() if name not in _TIMES
            } | times.get(row, {})

    def close(self) -> None:
        self._storage.remove_session()
        self._storage.engine.dispose()

    def _enter(
        self, row: Row, params: dict[str, Any], distributions: dict[str, BaseDistribution], number: int
    ) -> FrozenTrial:
        """Store a running Optuna trial for the row. `number` is its place in the copy of its study."""
        about = {"trial": row.trial, "spec": row.spec.as_stored()} | (
            {"attempt": row.attempt} if row.attempt else {}
        )
        whole = optuna.create_trial(
            state=TrialState.RUNNING, params=params, distributions=distributions, user_attrs={"row": about}
        )
        study_id = self._study_id(*self._study_of(row.spec))
        self._trial_ids[row.trial] = self._storage.create_new_trial(study_id, whole)
        self._numbers[row.trial] = number
        return whole

    def _trial_id(self, row: Row) -> int:
        study_id = self._study_id(*self._study_of(row.spec))
        return self._storage.get_trial_id_from_study_id_trial_number(study_id, self._numbers[row.trial])

    def _store(self, key: str, value: Any) -> None:
        self._storage.set_study_user_attr(self._study_id(*self._study_of(None)), key, value)

    def _read(self, name: str, study_id: int) -> None:
        self._study_ids[name] = study_id
        self._stored[name] = self._storage.get_all_trials(study_id, deepcopy=False)
        for trial in self._stored[name]:
            if row := _as_row(trial, self.facts):
                self.rows.append(row)
                self._numbers[row.trial] = trial.number  # A later attempt replaces an earlier one.
            if trial.state != TrialState.RUNNING:
                continue  # A finished trial is never written again.
            trial_id = self._storage.get_trial_id_from_study_id_trial_number(study_id, trial.number)
            if row is None:
                self._rowless.append(trial_id)
                continue
            self._trial_ids[row.trial] = trial_id
            if row.finished:
                self._untold.append(row)

    def _tell(self, row: Row) -> None:
        copy, outcome, values = self._copy(row.spec), row.outcome, None
        number, trial_id = self._numbers[row.trial], self._trial_ids[row.trial]
        if row.complete:
            state = TrialState.COMPLETE
            values = [row.val_score, row.size][: len(copy.directions)]
        elif outcome.status in ("stopped", "infeasible"):
            state = TrialState.PRUNED
            # TPE ranks pruned trials by how far they got. An infeasible one got nowhere, so it comes last.
            if outcome.history and len(copy.directions) == 1:
                step, last = len(outcome.history), outcome.history[-1].val_score
                self._storage.set_trial_intermediate_value(trial_id, step, last)
                # A copy has its storage to itself, so there a trial's id is its number.
                optuna.Trial(copy, number).report(last, step)
        else:
            state = TrialState.FAIL
        self._storage.set_trial_state_values(trial_id, state, copy.tell(number, values, state).values)

    def _copy(self, spec: TrialSpec) -> optuna.Study:
        name, directions = self._study_of(spec)
        if name not in self._copies:
            self._copies[name] = optuna.create_study(
                storage=BestAndRecent(), study_name=name, directions=directions, sampler=RandomSampler()
            )
            self._copies[name].add_trials(self._stored.pop(name, []))
        return self._copies[name]

    def _study_id(self, name: str, directions: list[StudyDirection]) -> int:
        if name not in self._study_ids:
            self._study_ids[name] = self._storage.create_new_study(directions, name)
        return self._study_ids[name]

    def _study_of(self, spec: TrialSpec | None) -> tuple[str, list[StudyDirection]]:
        better = StudyDirection.MAXIMIZE if self.facts.metric.higher_is_better else StudyDirection.MINIMIZE
        if spec is None or spec.phase != "search":
            return _UNSEARCHED, [better]
        if spec.budget is None:
            return f"{spec.label} @ front", [better, StudyDirection.MINIMIZE]
        return f"{spec.label} @ {spec.budget}", [better]


def fault_reason(error: Exception) -> object:
    """SQLite's own message for one of `FAULTS`, without the wrappers of Optuna and SQLAlchemy."""
    return getattr(error.__cause__ or error, "orig", error.__cause__ or error)


def _times_of(row: Row) -> dict[str, float]:
    return {name: value for name, value in row.later_values.items() if name in _TIMES}


def _as_row(trial: FrozenTrial, facts: StudyFacts) -> Row | None:
    if "row" not in trial.user_attrs:
        return None
    stored = {upgraded_name(key): value for key, value in trial.user_attrs["row"].items()}
    ended = trial.user_attrs.get("outcome")
    outcome = Outcome.from_dict(upgraded_outcome(ended)) if ended else Outcome()
    return Row(
        stored["trial"],
        TrialSpec(**stored["spec"]),
        outcome,
        metric=facts.metric,
        attempt=stored.get("attempt", 0),
    )
