"""The truth about which trials exist and how they ended: Optuna's database.

Each cell is an Optuna study. Dense and confirm rows have one of their own, so that no sampler learns from
them; its attributes hold the facts about the whole study, and values that arrive after a trial has ended.
"""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy.exc import DatabaseError

from orchestrator.folder import sqlite_url
from orchestrator.rows import Order, Row
from search_spaces.errors import InputError, WorkError
from trainables.folders import replacing
from trainables.outcome import LATENCIES, Outcome

LATE = ("latency_ms", "mlflow_run_id")

FAULTS = (DatabaseError, optuna.exceptions.StorageInternalError)

_UNSEARCHED = "dense and confirm"
_LOCK_PATIENCE = 60  # Seconds that SQLite waits for another process's read or write.


class Ledger:
    """Opening one only reads. `recover` prepares it for writing."""

    def __init__(self, path: Path) -> None:
        self.rows: list[Row] = []
        self._studies: dict[str, optuna.Study] = {}
        self._numbers: dict[int, int] = {}
        self._unsettled: list[tuple[optuna.Study, int, Row | None]] = []
        try:
            if not path.exists():  # Whole or not at all: a driver may be killed at any moment.
                with replacing(path) as partial:
                    optuna.storages.RDBStorage(sqlite_url(partial)).engine.dispose()
            options = {"connect_args": {"timeout": _LOCK_PATIENCE}}
            self._storage = optuna.storages.RDBStorage(sqlite_url(path), engine_kwargs=options)
            for name in optuna.get_all_study_names(self._storage):
                self._read(optuna.load_study(study_name=name, storage=self._storage))
        except FAULTS as error:
            reason = fault_reason(error)
            if not path.exists():
                raise WorkError(
                    f"{path} cannot be written ({reason}). Make room, and run it again."
                ) from None
            raise InputError(
                f"{path} cannot be read ({reason}). Restore it, or run the study anew."
            ) from None
        self.rows.sort(key=lambda row: row.trial)
        self.facts = self._studies[_UNSEARCHED].user_attrs if _UNSEARCHED in self._studies else {}
        for row in self.rows:
            row.late = {
                name: self.facts[key] for name in LATE if (key := f"{name}.{row.trial}") in self.facts
            } | self.facts.get("latency", {}).get("trials", {}).get(str(row.trial), {})

    def recover(self) -> None:
        """Settle what a dead driver left half-written. Its unfinished rows stay open, to run again."""
        for study, number, row in self._unsettled:
            if row is None:
                study.tell(number, state=TrialState.FAIL)
            else:
                self._tell(row)
        self._unsettled = []

    def add(self, order: Order) -> Row:
        """A row whose settings are already decided."""
        return self._open(self._study_of(order).ask(), order)

    def ask(self, order: Order, sampler: BaseSampler, distributions: dict[str, BaseDistribution]) -> Row:
        """A row whose searched settings `sampler` decides."""
        study = self._study_of(order)
        study.sampler = sampler
        trial = study.ask(distributions)
        return self._open(trial, replace(order, values=order.values | trial.params))

    def finish(self, row: Row, outcome: Outcome) -> None:
        # The outcome first: once told, a trial can no longer change.
        self._storage.set_trial_user_attr(self._trial_id(row), "outcome", asdict(outcome))
        row.outcome = outcome
        self._tell(row)

    def set_fact(self, key: str, value: Any) -> None:
        self._study(_UNSEARCHED, ["maximize"]).set_user_attr(key, value)
        self.facts[key] = value

    def set_late(self, row: Row, name: str, value: Any) -> None:
        self.set_fact(f"{name}.{row.trial}", value)
        row.late[name] = value

    def set_latencies(self, setting: dict[str, Any], times: dict[Row, dict[str, float]]) -> None:
        """They take the place of all earlier ones, which may be another machine's."""
        self.set_fact("latency", setting | {"trials": {str(row.trial): each for row, each in times.items()}})
        for row in self.rows:
            row.late = {name: value for name, value in row.late.items() if name not in LATENCIES} | times.get(
                row, {}
            )

    def close(self) -> None:
        self._storage.remove_session()
        self._storage.engine.dispose()

    def _read(self, study: optuna.Study) -> None:
        self._studies[study.study_name] = study
        for trial in study.get_trials(deepcopy=False):
            row = _as_row(trial)
            if row is not None:
                self.rows.append(row)
                self._numbers[row.trial] = trial.number
            if trial.state == TrialState.RUNNING and (row is None or row.finished):
                self._unsettled.append((study, trial.number, row))

    def _open(self, trial: optuna.Trial, order: Order) -> Row:
        row = Row(self.rows[-1].trial + 1 if self.rows else 0, order)
        trial.set_user_attr("row", {"trial": row.trial, "order": asdict(order)})
        self._numbers[row.trial] = trial.number
        self.rows.append(row)
        return row

    def _tell(self, row: Row) -> None:
        study, number, outcome = self._study_of(row.order), self._numbers[row.trial], row.outcome
        if row.complete:
            objectives = [outcome.figures["val_accuracy"], outcome.figures["size"]]
            study.tell(number, objectives[: len(study.directions)])
        elif outcome.status in ("stopped", "infeasible"):
            # TPE ranks pruned trials by how far they got. An infeasible one got nowhere, so it comes last.
            if outcome.history and len(study.directions) == 1:
                last = outcome.history[-1].val_accuracy
                self._storage.set_trial_intermediate_value(self._trial_id(row), len(outcome.history), last)
            study.tell(number, state=TrialState.PRUNED)
        else:
            study.tell(number, state=TrialState.FAIL)

    def _trial_id(self, row: Row) -> int:
        study_id = self._storage.get_study_id_from_name(self._study_of(row.order).study_name)
        return self._storage.get_trial_id_from_study_id_trial_number(study_id, self._numbers[row.trial])

    def _study_of(self, order: Order) -> optuna.Study:
        if order.phase != "search":
            return self._study(_UNSEARCHED, ["maximize"])
        if order.budget is None:
            return self._study(f"{order.label} @ front", ["maximize", "minimize"])
        return self._study(f"{order.label} @ {order.budget}", ["maximize"])

    def _study(self, name: str, directions: list[Literal["minimize", "maximize"]]) -> optuna.Study:
        if name not in self._studies:
            self._studies[name] = optuna.create_study(
                storage=self._storage, study_name=name, directions=directions, sampler=RandomSampler()
            )
        return self._studies[name]


def fault_reason(error: Exception) -> object:
    """SQLite's own words."""
    return getattr(error.__cause__ or error, "orig", error.__cause__ or error)


def _as_row(trial: FrozenTrial) -> Row | None:
    if "row" not in trial.user_attrs:
        return None
    stored, outcome = trial.user_attrs["row"], trial.user_attrs.get("outcome")
    return Row(
        stored["trial"], Order(**stored["order"]), Outcome.from_dict(outcome) if outcome else Outcome()
    )
