"""MLflow as a view of the ledger: a parent run for the study, and one child for each finished row.

Every write asks what the run still lacks, so it can be repeated after a crash or an outage without doubles.
"""

import json
import time
from dataclasses import dataclass, field
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from orchestrator.folder import StudyFolder, sqlite_url
from orchestrator.ledger import Ledger
from orchestrator.mlflow_paths import relocate_artifacts
from orchestrator.rows import Row, selected_trials
from search_spaces.study import Study
from trainables.diagnostics_file import read_diagnostics

_STUDY_TAG = "prunetune.study"
_DIAGNOSTICS_TAG = "diagnostics"
_PARENT_TAG = "mlflow.parentRunId"
_RUN_STATUS = {"running": "RUNNING", "failed": "FAILED", "stopped": "KILLED"}

Illustrations = dict[int, dict[str, str]]  # By trial, SVG text by name.


@dataclass
class _Logged:
    """What MLflow holds for one run."""

    run_id: str
    status: str
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, run: Run) -> "_Logged":
        return cls(run.info.run_id, run.info.status, run.data.params, run.data.metrics, run.data.tags)


class RunWriter:
    def __init__(self, study: Study, ledger: Ledger, folder: StudyFolder) -> None:
        self._ledger, self._folder = ledger, folder
        relocate_artifacts(folder)
        self._client = MlflowClient(study.tracking.uri or sqlite_url(folder.mlflow_file))
        self._experiment = self._find_experiment(study, folder)
        study_tag = {_STUDY_TAG: ledger.facts["id"]}
        parents = self._runs(_STUDY_TAG, ledger.facts["id"])
        self._parent = _Logged.of(parents[0]) if parents else self._create(study.name, study_tag)
        self._write(self._parent, _study_params(study), [], {}, "RUNNING")
        self._children = {
            int(run.data.tags["trial"]): _Logged.of(run)
            for run in self._runs(_PARENT_TAG, self._parent.run_id)
        }

    def write(self, row: Row, selected: bool | None = None) -> None:
        order, outcome = row.order, row.outcome
        tags = {"trial": row.trial, "method": order.label, "kind": order.kind, "budget": order.budget}
        tags |= {"seed": order.seed, "phase": order.phase, "status": outcome.status, "selected": selected}
        tags |= {"message": outcome.message[:1000] or None, _PARENT_TAG: self._parent.run_id}
        text_tags = {name: _text(value) for name, value in tags.items() if value is not None}
        if row.trial not in self._children:
            self._children[row.trial] = self._create(str(row), text_tags)
        run = self._children[row.trial]
        if row.late.get("mlflow_run_id") != run.run_id:
            self._ledger.set_late(row, "mlflow_run_id", run.run_id)

        # A parameter cannot change, and a null one may yet be solved.
        ended = outcome.status != "running"
        settings = {"method": order.label, "budget": order.budget, "seed": order.seed} | order.values
        params = {name: value for name, value in (settings | outcome.solved).items() if value is not None}
        now, steps = int(time.time() * 1000), len(outcome.history)
        metrics = [
            Metric(name, value, now, step)
            for step, epoch in enumerate(outcome.history, start=1)
            if step > run.metrics.get("epoch", 0)
            for name, value in (
                ("train_loss", epoch.train_loss),
                ("val_accuracy", epoch.val_accuracy),
                ("epoch", step),
            )
        ]
        if ended:
            latest = run.metrics | {metric.key: metric.value for metric in metrics}
            figures = outcome.figures | {name: row.late[name] for name in row.late.keys() & {"latency_ms"}}
            if row.complete and _DIAGNOSTICS_TAG not in run.tags:
                diagnostics = read_diagnostics(self._folder.diagnostics_file(row.trial))
                figures |= {name: value for name, value in diagnostics.items() if isinstance(value, float)}
                if diagnostics:
                    self._client.log_text(run.run_id, json.dumps(diagnostics), "diagnostics/data.json")
                    text_tags[_DIAGNOSTICS_TAG] = "data"
            for name, value in figures.items():
                if latest.get(name) != value:
                    # A final accuracy that differs from the last epoch's needs a step of its own.
                    metrics.append(Metric(name, value, now, steps + (name in latest)))
        self._write(run, params, metrics, text_tags, _RUN_STATUS.get(outcome.status, "FINISHED"))

    def drop_unfinished(self) -> None:
        """An interrupted trial has no row in the table. It starts a new run when it is resumed."""
        finished = {row.trial for row in self._ledger.rows if row.finished}
        for trial in self._children.keys() - finished:
            run = self._children.pop(trial)
            self._client.set_terminated(run.run_id, "KILLED")
            self._client.delete_run(run.run_id)

    def conclude(self, illustrations: Illustrations) -> None:
        self.drop_unfinished()
        selected = selected_trials(self._ledger.rows)
        for row in self._ledger.rows:
            if row.finished:
                self.write(row, row.trial in selected)
        for trial, pictures in illustrations.items():
            if (run := self._children[trial]).tags.get(_DIAGNOSTICS_TAG) != "pictures":
                for name, svg in pictures.items():
                    self._client.log_text(run.run_id, svg, f"diagnostics/{name}.svg")
                self._write(run, {}, [], {_DIAGNOSTICS_TAG: "pictures"}, run.status)
        self._write(self._parent, {}, [], {}, "FINISHED" if self._ledger.facts["finished"] else "KILLED")

    def _find_experiment(self, study: Study, folder: StudyFolder) -> str:
        if found := self._client.get_experiment_by_name(study.name):
            return found.experiment_id
        artifacts = None if study.tracking.uri else folder.artifacts.resolve().as_uri()
        # The tag tells the UI that this is model training, not a language model's traces.
        return self._client.create_experiment(
            study.name, artifacts, {"mlflow.experimentKind": "custom_model_development"}
        )

    def _runs(self, tag: str, value: str) -> list[Run]:
        query, token = f"tags.`{tag}` = '{value}'", None
        runs: list[Run] = []
        while True:
            page = self._client.search_runs([self._experiment], query, page_token=token)
            runs += page
            if not (token := page.token):
                return runs

    def _create(self, name: str, tags: dict[str, str]) -> _Logged:
        return _Logged.of(self._client.create_run(self._experiment, tags=tags, run_name=name))

    def _write(
        self, run: _Logged, params: dict[str, Any], metrics: list[Metric], tags: dict[str, str], status: str
    ) -> None:
        params = {name: _text(value) for name, value in params.items() if name not in run.params}
        tags = {name: value for name, value in tags.items() if run.tags.get(name) != value}
        if params or tags or metrics:
            new_params, new_tags = [Param(*p) for p in params.items()], [RunTag(*t) for t in tags.items()]
            self._client.log_batch(run.run_id, metrics, new_params, new_tags)
            run.params |= params
            run.tags |= tags
            run.metrics |= {metric.key: metric.value for metric in metrics}
        if run.status != status:
            if status == "RUNNING":
                self._client.update_run(run.run_id, status)
            else:
                self._client.set_terminated(run.run_id, status)
            run.status = status


def _study_params(study: Study) -> dict[str, Any]:
    """Only what a resumed study cannot change."""
    sections = study.model_dump(include={"model", "train", "finetune"})
    nested = {f"{section}.{key}": value for section, keys in sections.items() for key, value in keys.items()}
    return nested | {"data": str(study.data), "size": study.size, "method_epochs": study.method_epochs}


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
