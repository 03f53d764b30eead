"""MLflow as a view of the ledger: a parent run for the study, and one child for each row."""

import json
import re
import zlib
from collections.abc import Generator, Iterator
from functools import partial
from typing import Any

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row, selected_trials
from orchestrator.tracking.description import DESCRIPTION_TAG, Recommended, describe
from orchestrator.tracking.guarded_writes import GuardedWrites, bytes_in
from orchestrator.tracking.messages import Fault, Publication, Remark, SweptGrid, Written
from orchestrator.tracking.models import RECOMMENDED_TAG, WinnerModels
from orchestrator.tracking.run import LoggedRun, Point, all_pages, texts
from orchestrator.tracking.store import artifact_folder, connect, outside_uri, surprises
from orchestrator.tracking.sweeps import point_metrics, point_tags, saved_view
from search_spaces.domains import show_each
from search_spaces.errors import InputError
from search_spaces.methods.registry import own_settings
from search_spaces.reading.credentials import without_credentials
from search_spaces.records.columns import LATENCIES
from search_spaces.records.facts import StudyFacts
from search_spaces.sections.metrics import Metric
from search_spaces.study import Study

_STUDY_TAG = "prunetune.study"
_DESCRIBED_TAG = "mlflow.prunetune.described"  # A checksum of our description. The UI hides such tags.
_DIAGNOSTICS_TAG = "diagnostics"
_ATTEMPT_TAG = "attempt"
_PARENT_TAG = "mlflow.parentRunId"
_LONGEST_NAME = 250
_RUN_STATUS = {"running": "RUNNING", "failed": "FAILED", "stopped": "KILLED"}


class RunWriter:
    """Writes what MLflow lacks of a study. It lives in the writer's process, and any call can be repeated."""

    def __init__(self, study: Study, folder: StudyFolder) -> None:
        self._study, self._folder = study, folder
        self._artifacts = artifact_folder(study, folder)

    def open(self, facts: StudyFacts) -> Iterator[Remark]:
        """Learn what MLflow holds. Call it first, and again after any fault."""
        study = self._study
        self._client, self._experiment = connect(study, self._folder, facts.metric)
        experiment = self._client.get_experiment(self._experiment)
        yield from map(Remark, surprises(experiment, study, on_server=self._artifacts is None))
        self._guarded = GuardedWrites(study, self._ping)
        self._models = WinnerModels(
            self._client, self._experiment, self._folder, self._artifacts, self._guarded
        )
        self._due_uploads: dict[int, Row] = {}
        parents = self._runs(_STUDY_TAG, facts.id)
        self._parent = parents[0] if parents else self._create(study.name, {_STUDY_TAG: facts.id})
        self._parent.write(
            _study_params(study) | {"metric": facts.metric.name}, tags={"phase": "study"}, status="RUNNING"
        )
        self._children: dict[int, LoggedRun] = {}
        doubles = parents[1:]  # A request that timed out may have been carried out all the same.
        for run in self._runs(_PARENT_TAG, self._parent.id):
            if self._children.setdefault(int(run.tags["trial"]), run) is not run:
                doubles.append(run)
        for run in doubles:
            run.delete()

    def write(self, row: Row, selected: bool) -> Iterator[Written | Fault | None]:
        """Write a row's run, except for its files, which wait for `upload`."""
        spec, outcome, what = row.spec, row.outcome, f"the run of {row}"
        tags = _identity(row) | {"trial": row.trial, "kind": spec.kind, "phase": spec.phase}
        tags |= {"selected": selected, "status": outcome.status, "node": outcome.node or None}
        tags |= {_ATTEMPT_TAG: row.attempt or None, _PARENT_TAG: self._parent.id}
        if not (yield from self._guarded.write(what, partial(self._ensure_run, row, tags))):
            return
        run = self._children[row.trial]
        yield Written(row.trial, run.id)
        if (yield from self._guarded.write(what, partial(self._fill, run, row, tags))) and row.finished:
            self._due_uploads[row.trial] = row
        # The status is written by itself, so that a refused value does not leave the run RUNNING.
        status = _RUN_STATUS.get(outcome.status, "FINISHED")
        yield from self._guarded.write(what, partial(run.write, status=status))

    def upload(self) -> Iterator[Fault | None]:
        """Upload the files of the rows that were written since the last call."""
        due, self._due_uploads = self._due_uploads, {}
        for row in due.values():
            if (run := self._children[row.trial]).long_values:
                yield from self._guarded.upload(f"a long value of {row}", run.upload_long_values)
            if self._unsent_diagnostics(run, row):
                send = partial(self._send_diagnostics, run, row)
                yield from self._guarded.upload(f"the diagnostics of {row}", send)

    def conclude_trials(self, rows: list[Row], facts: StudyFacts) -> Iterator[Written | Fault | None]:
        """Write the finished rows and the winners' models: the part of `conclude` that needs no report."""
        whole = yield from self._write_all(rows := [row for row in rows if row.finished])
        yield from self._log_models(whole, rows, facts)

    def conclude(
        self, rows: list[Row], facts: StudyFacts, publication: Publication | None
    ) -> Iterator[Written | Fault | None]:
        """Write all that MLflow lacks. What matters most comes first: an interrupted study does not wait."""
        rows = [row for row in rows if row.finished]
        # An interrupted trial has no row in the table. It starts a new run when it is resumed.
        for trial in self._children.keys() - {row.trial for row in rows}:
            self._due_uploads.pop(trial, None)
            yield from self._guarded.write(f"the removal of #{trial}", self._children.pop(trial).delete)
        status = "FINISHED" if facts.finished else "KILLED"
        yield from self._guarded.write("the study's run", partial(self._parent.write, status=status))
        whole = yield from self._write_all(rows)
        if self._parent.long_values:
            yield from self._guarded.upload("a long value of the study", self._parent.upload_long_values)
        if publication is None:
            return
        send_study = partial(self._client.log_text, self._parent.id, publication.study_text, "study.yaml")
        yield from self._guarded.upload("study.yaml", send_study)
        for file in publication.files:
            folder = "/".join(file.parent.relative_to(self._folder.path).parts) or None
            send = partial(self._client.log_artifact, self._parent.id, str(file), folder)
            yield from self._guarded.upload(file.name, send, bytes_in([file]))
        for trial, pictures in publication.pictures.items():
            if trial in whole and (run := self._children[trial]).tags.get(_DIAGNOSTICS_TAG) != "pictures":
                send = partial(self._send_pictures, run, whole[trial], pictures)
                size = sum(map(len, pictures.values()))
                yield from self._guarded.upload(f"the pictures of {whole[trial]}", send, size)
        yield from self._log_models(whole, rows, facts)
        for grid in publication.swept:
            for row in (whole[trial] for trial in grid.points.keys() & whole.keys()):
                write = partial(self._write_point, grid, row, facts)
                yield from self._guarded.write(f"the means of {row}", write)
            view = saved_view(grid, facts.id, facts.metric)
            save = partial(self._client.set_experiment_tag, self._experiment, *view)
            yield from self._guarded.write(f"the charts of {grid.title}", save)
        recommend = partial(self._recommend, publication, whole, facts)
        yield from self._guarded.write("the recommendations", recommend)

    def _write_point(self, grid: SweptGrid, row: Row, facts: StudyFacts) -> None:
        run = self._children[row.trial]
        points = self._lacking(run, _under_mlflow_names(point_metrics(grid, row), row.metric), run.metrics, 0)
        run.write(points=points, tags=point_tags(grid, row, facts.id))

    def _recommend(self, publication: Publication, rows: dict[int, Row], facts: StudyFacts) -> None:
        """Set `recommended` on the runs and models, or clear it, and name those models in the description."""
        first = "none" if publication.recommended is None else publication.recommended
        self._parent.write(tags={"recommended_trial": first})
        is_recommended = {
            run.id: trial in publication.recommendations for trial, run in self._children.items()
        }
        for run in self._children.values():
            if is_recommended[run.id] or RECOMMENDED_TAG in run.tags:
                run.write(tags={RECOMMENDED_TAG: is_recommended[run.id]})
        models = self._models.mark_recommended(is_recommended)
        recommended = [
            Recommended(rows[trial], model.model_id, model.name)
            for trial in sorted(publication.recommendations, key=lambda each: each != publication.recommended)
            if trial in rows and (model := models.get(self._children[trial].id))
        ]
        uri = (outside := outside_uri(self._study)) and without_credentials(outside)
        self._write_description(describe(self._experiment, uri, recommended, publication.swept, facts.id))

    def _write_description(self, text: str) -> None:
        """Describe the parent run, unless its user has edited the description."""
        present = self._client.get_run(self._parent.id).data.tags
        if (written := present.get(DESCRIPTION_TAG)) and present.get(_DESCRIBED_TAG) != _digest(written):
            return
        if text or written:
            self._parent.write(tags={DESCRIPTION_TAG: text, _DESCRIBED_TAG: _digest(text)})

    def _write_all(self, rows: list[Row]) -> Generator[Written | Fault | None, None, dict[int, Row]]:
        """Write the rows and upload their files. Return, by trial, those whose values MLflow has taken."""
        selected = selected_trials(rows)
        for row in rows:
            yield from self.write(row, row.trial in selected)
        whole = dict(self._due_uploads)
        yield from self.upload()
        return whole

    def _log_models(
        self, whole: dict[int, Row], rows: list[Row], facts: StudyFacts
    ) -> Iterator[Fault | None]:
        searched = {self._children[row.trial].id: row for row in whole.values() if row.spec.phase == "search"}
        return self._models.update(searched, selected_trials(rows), facts)

    def _ensure_run(self, row: Row, tags: dict[str, Any]) -> None:
        run = self._children.get(row.trial)
        if run and int(run.tags.get(_ATTEMPT_TAG, 0)) != row.attempt:  # MLflow cannot forget a history.
            run.delete()
            del self._children[row.trial]
            self._due_uploads.pop(row.trial, None)
        if row.trial not in self._children:
            own = own_settings(row.spec.method, row.spec.values) if self._study.is_sweep else {}
            name = ", ".join([str(row), *show_each(own)])
            self._children[row.trial] = self._create(name[:_LONGEST_NAME], tags)

    def _fill(self, run: LoggedRun, row: Row, tags: dict[str, Any]) -> None:
        outcome = row.outcome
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
            diagnostics = self._unsent_diagnostics(run, row)
            figures |= {name: value for name, value in diagnostics.items() if isinstance(value, float)}
            latest = run.metrics | {name: value for name, value, _ in points}
            points += self._lacking(
                run, _under_mlflow_names(figures, row.metric), latest, len(outcome.history)
            )
        params = _identity(row) | row.spec.values | outcome.solved
        run.write(params, points, tags | {"message": outcome.message or None})

    def _unsent_diagnostics(self, run: LoggedRun, row: Row) -> dict[str, Any]:
        unsent = row.complete and _DIAGNOSTICS_TAG not in run.tags
        return self._folder.files(row.trial).read_diagnostics() if unsent else {}

    def _send_diagnostics(self, run: LoggedRun, row: Row) -> None:
        if diagnostics := self._unsent_diagnostics(run, row):
            self._client.log_text(run.id, json.dumps(diagnostics), "diagnostics/data.json")
            run.write(tags={_DIAGNOSTICS_TAG: "data"})

    def _send_pictures(self, run: LoggedRun, row: Row, pictures: dict[str, str]) -> None:
        self._send_diagnostics(run, row)  # The tag "pictures" stands for the data too.
        for name, svg in pictures.items():
            self._client.log_text(run.id, svg, f"diagnostics/{name}.svg")
        run.write(tags={_DIAGNOSTICS_TAG: "pictures"})

    def _ping(self) -> None:
        if self._client.get_experiment(self._experiment).lifecycle_stage != "active":
            raise InputError("the experiment has been deleted; the runs are written again, to a new one")

    def _lacking(
        self, run: LoggedRun, figures: dict[str, float], latest: dict[str, float], epochs: int
    ) -> list[Point]:
        """The figures that differ from the run's `latest`. A new one has the step `epochs`."""
        return [
            (name, value, self._next_step(run, name, epochs) if name in latest else epochs)
            for name, value in figures.items()
            if latest.get(name) != value
        ]

    def _next_step(self, run: LoggedRun, name: str, epochs: int) -> int:
        """A new step for a figure that differs from the last epoch's, or was measured again."""
        return 1 + max([epochs, *(point.step for point in self._client.get_metric_history(run.id, name))])

    def _runs(self, tag: str, value: str) -> list[LoggedRun]:
        query = f"tags.`{tag}` = '{value}'"
        found = all_pages(self._client.search_runs, [self._experiment], query, order_by=["start_time"])
        return [LoggedRun(self._client, run) for run in found]

    def _create(self, name: str, tags: dict[str, Any]) -> LoggedRun:
        return LoggedRun(
            self._client, self._client.create_run(self._experiment, tags=texts(tags), run_name=name)
        )


def _digest(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _identity(row: Row) -> dict[str, Any]:
    return {"method": row.spec.label, "budget": row.spec.budget, "seed": row.spec.seed}


def _under_mlflow_names(figures: dict[str, float], metric: Metric) -> dict[str, float]:
    """The figures without signs that MLflow refuses, and with each score under its metric's name too."""
    scores = {f"{part}_{metric.name}": figures.get(f"{part}_score") for part in ("val", "test", "pruned")}
    named = figures | {name: score for name, score in scores.items() if score is not None}
    return {re.sub(r"[^\w .-]", "_", name)[:_LONGEST_NAME]: value for name, value in named.items()}


def _study_params(study: Study) -> dict[str, Any]:
    """The parent run's parameters: those settings that a resumed study cannot change."""
    shown, sections = study.as_published(), ("model", "train", "finetune")
    nested = {f"{section}.{key}": value for section in sections for key, value in shown[section].items()}
    return nested | {"data": str(study.data)} | study.model_dump(include={"size", "method_epochs", "effort"})
