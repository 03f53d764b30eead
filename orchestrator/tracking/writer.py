"""MLflow as a view of the ledger: a parent run for the study, and one child for each row."""

import json
import re
from collections.abc import Iterator
from typing import Any

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ranking import selected_trials
from orchestrator.ledger.rows import Row
from orchestrator.tracking.models import log_winners
from orchestrator.tracking.publication import Publication
from orchestrator.tracking.run import LoggedRun, Point, texts
from orchestrator.tracking.store import connect
from orchestrator.tracking.written import Written
from search_spaces.columns import LATENCIES
from search_spaces.facts import StudyFacts
from search_spaces.metrics import Metric
from search_spaces.study import Study

_STUDY_TAG = "prunetune.study"
_DIAGNOSTICS_TAG = "diagnostics"
_PARENT_TAG = "mlflow.parentRunId"
_LONGEST_NAME = 250
_RUN_STATUS = {"running": "RUNNING", "failed": "FAILED", "stopped": "KILLED"}


class RunWriter:
    """Writes what MLflow lacks of a study. It lives in the writer's process, and any call can be repeated."""

    def __init__(self, study: Study, folder: StudyFolder) -> None:
        self._study, self._folder = study, folder

    def open(self, facts: StudyFacts) -> None:
        """Learn what MLflow holds. Call it first, and again after any fault."""
        study = self._study
        self._client, self._experiment = connect(study, self._folder, facts.metric)
        parents = self._runs(_STUDY_TAG, facts.id)
        self._parent = parents[0] if parents else self._create(study.name, {_STUDY_TAG: facts.id})
        self._parent.write(
            _study_params(study) | {"metric": facts.metric.name}, tags={"phase": "study"}, status="RUNNING"
        )
        self._children: dict[int, LoggedRun] = {}
        doubles = parents[1:]  # From a request that timed out, and was carried out all the same.
        for run in self._runs(_PARENT_TAG, self._parent.id):
            if self._children.setdefault(int(run.tags["trial"]), run) is not run:
                doubles.append(run)
        for run in doubles:
            run.delete()

    def write(self, row: Row, selected: bool) -> Iterator[Written]:
        spec, outcome = row.spec, row.outcome
        identity = {"method": spec.label, "budget": spec.budget, "seed": spec.seed}
        tags = identity | {"trial": row.trial, "kind": spec.kind, "phase": spec.phase, "selected": selected}
        tags |= {"status": outcome.status, "node": outcome.node or None, _PARENT_TAG: self._parent.id}
        if row.trial not in self._children:
            self._children[row.trial] = self._create(str(row), tags)
        run = self._children[row.trial]
        yield Written(row.trial, run.id)

        points: list[Point] = [
            (name, value, step)
            for step, epoch in enumerate(outcome.history, start=1)
            if step > run.metrics.get("epoch", 0)
            for name, value in (
                ("train_loss", epoch.train_loss),
                (f"val_{row.metric.name}", epoch.val_score),
                ("epoch", step),
            )
        ]
        if outcome.status != "running":
            figures = outcome.figures | {
                name: value for name, value in row.later_values.items() if name in LATENCIES
            }
            unlogged = outcome.status == "complete" and _DIAGNOSTICS_TAG not in run.tags
            if unlogged and (diagnostics := self._folder.files(row.trial).read_diagnostics()):
                figures |= {name: value for name, value in diagnostics.items() if isinstance(value, float)}
                self._client.log_text(run.id, json.dumps(diagnostics), "diagnostics/data.json")
                tags[_DIAGNOSTICS_TAG] = "data"
            latest = run.metrics | {name: value for name, value, _ in points}
            points += [
                (
                    name,
                    value,
                    self._next_step(run, name, len(outcome.history))
                    if name in latest
                    else len(outcome.history),
                )
                for name, value in _under_mlflow_names(figures, row.metric).items()
                if latest.get(name) != value
            ]
        tags["message"] = outcome.message or None
        params = identity | spec.values | outcome.solved
        run.write(params, points, tags, _RUN_STATUS.get(outcome.status, "FINISHED"))

    def conclude(
        self, rows: list[Row], facts: StudyFacts, publication: Publication | None
    ) -> Iterator[Written | None]:
        """Yields after each step. What matters most comes first, since an interrupted study does not wait."""
        rows = [row for row in rows if row.finished]
        # An interrupted trial has no row in the table. It starts a new run when it is resumed.
        for trial in self._children.keys() - {row.trial for row in rows}:
            self._children.pop(trial).delete()
        self._parent.write(status="FINISHED" if facts.finished else "KILLED")
        selected = selected_trials(rows)
        for row in rows:
            yield from self.write(row, row.trial in selected)
        if publication is None:
            return
        for file in publication.files:
            folder = file.parent.relative_to(self._folder.path).parts
            self._client.log_artifact(self._parent.id, str(file), "/".join(folder) or None)
            yield None
        for trial, pictures in publication.pictures.items():
            if (run := self._children[trial]).tags.get(_DIAGNOSTICS_TAG) != "pictures":
                for name, svg in pictures.items():
                    self._client.log_text(run.id, svg, f"diagnostics/{name}.svg")
                run.write(tags={_DIAGNOSTICS_TAG: "pictures"})
            yield None
        searched = {self._children[row.trial].id: row for row in rows if row.spec.phase == "search"}
        yield from log_winners(self._client, self._experiment, searched, selected, self._folder, facts)

    def _next_step(self, run: LoggedRun, name: str, epochs: int) -> int:
        """A figure that differs from the last epoch's, or was measured again, needs a step of its own."""
        return 1 + max([epochs, *(point.step for point in self._client.get_metric_history(run.id, name))])

    def _runs(self, tag: str, value: str) -> list[LoggedRun]:
        query, token = f"tags.`{tag}` = '{value}'", None
        runs: list[LoggedRun] = []
        while True:
            page = self._client.search_runs(
                [self._experiment], query, order_by=["start_time"], page_token=token
            )
            runs += [LoggedRun(self._client, run) for run in page]
            if not (token := page.token):
                return runs

    def _create(self, name: str, tags: dict[str, Any]) -> LoggedRun:
        return LoggedRun(
            self._client, self._client.create_run(self._experiment, tags=texts(tags), run_name=name)
        )


def _under_mlflow_names(figures: dict[str, float], metric: Metric) -> dict[str, float]:
    """A score is there under its metric's name too. A target's name may hold signs that MLflow refuses."""
    scores = {f"{part}_{metric.name}": figures.get(f"{part}_score") for part in ("val", "test", "pruned")}
    named = figures | {name: score for name, score in scores.items() if score is not None}
    return {re.sub(r"[^\w .-]", "_", name)[:_LONGEST_NAME]: value for name, value in named.items()}


def _study_params(study: Study) -> dict[str, Any]:
    """Only what a resumed study cannot change."""
    sections = study.model_dump(include={"model", "train", "finetune"})
    nested = {f"{section}.{key}": value for section, keys in sections.items() for key, value in keys.items()}
    return nested | {"data": str(study.data)} | study.model_dump(include={"size", "method_epochs", "effort"})
