"""Keeps MLflow up to date beside the driver's loop, so that no trial waits for it."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import Row, selected_trials
from orchestrator.ledger.table import trials_table, write_table
from orchestrator.libraries import chatter_to
from orchestrator.tracking.messages import Fault, Publication, Remark, Written
from orchestrator.tracking.process import TrackingError, WriterProcess
from orchestrator.tracking.store import outside_uri
from search_spaces.errors import WorkError
from search_spaces.study import Study

logger = logging.getLogger(__name__)

_GATHER_SECONDS = 1.0  # Short epochs are gathered, and written in one call.
_RETRY_SECONDS = 10
_HURRIED_SECONDS = 4  # How long an interrupted study waits for a server.
_SILENT_SECONDS = 60  # How long a finished study waits after an answer. An upload has answers all along.
_MENTION_SECONDS = 15


class Tracker:
    """A thread that is told of each changed row, and passes it to the process that writes to MLflow."""

    def __init__(
        self, study: Study, ledger: Ledger, folder: StudyFolder, warn: Callable[[str], None]
    ) -> None:
        self._study, self._ledger, self._folder, self._warn = study, ledger, folder, warn
        self._changed: queue.SimpleQueue[Row] = queue.SimpleQueue()
        self._closing, self._abandoned = threading.Event(), False
        self._woken, self._winners_are_final = threading.Event(), False
        self._publication: Publication | None = None
        self._problem: str | None = "it is too slow, or has stopped answering"
        self._has_faults = self._has_warned = False
        self._remarks: set[Remark] = set()
        self._moved_at = time.monotonic()
        self._writer, self._restarting = WriterProcess(study, folder), threading.Lock()
        self._thread = threading.Thread(target=self._run, name="mlflow", daemon=True)
        self._thread.start()

    def notice(self, row: Row) -> None:
        self._changed.put(row)

    def log_models(self) -> None:
        """Have MLflow take the winners while the report is drawn. Call it once no row can change."""
        self._winners_are_final = True
        self._woken.set()

    def close(self, publication: Publication | None) -> str | None:
        """Write whatever is missing, and return what kept us from it. Without a `publication`, hurry."""
        self._publication = publication
        self._moved_at = started = time.monotonic()
        self._closing.set()
        self._woken.set()
        hurried, mentioned = publication is None and outside_uri(self._study), not outside_uri(self._study)
        try:
            while self._thread.is_alive() and time.monotonic() - self._moved_at < _SILENT_SECONDS:
                self._thread.join(0.5)
                if hurried and time.monotonic() - started > _HURRIED_SECONDS:
                    break
                if not mentioned and time.monotonic() - started > _MENTION_SECONDS:
                    mentioned = True
                    self._warn(
                        "The results are written. Waiting for MLflow; Ctrl-C leaves it to `prunetune sync`."
                    )
        finally:
            with self._restarting:
                self._abandoned, problem = True, self._problem
                self._writer.end()
            self._thread.join()
        return problem

    def _run(self) -> None:
        is_open = False
        while not self._closing.is_set():
            try:
                self._open()
                self._follow()
                is_open = True
            except Exception as error:
                self._complain(error)
                self._closing.wait(_RETRY_SECONDS)
        # A server that was restarted meanwhile gets a second try, with a new connection. After a fault,
        # only opening tells what MLflow holds.
        for needs_opening in [False, True] if is_open and not self._has_faults else [True]:
            try:
                if needs_opening:
                    self._open()
                rows = self._ledger.rows
                self._call("conclude", rows, self._ledger.facts, self._publication, about=rows)
                if not self._has_faults:
                    self._problem = None
                    return
            except Exception as error:
                self._complain(error)

    def _open(self) -> None:
        with self._restarting:
            if not self._writer.alive and not self._abandoned:
                self._writer.end()
                self._writer = WriterProcess(self._study, self._folder)
        self._has_faults = False
        self._call("open", self._ledger.facts)

    def _follow(self) -> None:
        due = [row for row in self._ledger.rows if row.finished]  # An outage may have left any of them out.
        selected: set[int] = set()
        while True:
            due += [self._changed.get() for _ in range(self._changed.qsize())]
            if due:
                rows = list(self._ledger.rows)
                before, selected = selected, selected_trials(rows)
                moved = before ^ selected
                due += [row for row in rows if row.trial in moved]
            for row in dict.fromkeys(due):
                if self._closing.is_set():
                    return
                self._call("write", row, row.trial in selected, about=[row])
            if any(row.finished for row in due):
                self._call("upload")
            due = []
            self._woken.wait(_GATHER_SECONDS)
            if self._winners_are_final and not self._closing.is_set():
                self._call("conclude_trials", rows := self._ledger.rows, self._ledger.facts, about=rows)
                self._closing.wait()
            if self._closing.is_set():
                return

    def _call(self, method: str, *arguments: Any, about: Sequence[Row] = ()) -> None:
        rows = {row.trial: row for row in about}
        with closing(self._writer.steps(method, *arguments)) as steps:
            for written in steps:
                self._moved_at = time.monotonic()
                if isinstance(written, Written):
                    self._note_run(rows[written.trial], written.run_id)
                elif isinstance(written, Fault) and not self._has_faults:
                    self._has_faults, self._problem = True, written.problem
                    self._warn_once()
                elif isinstance(written, Remark) and written not in self._remarks:
                    self._remarks.add(written)
                    self._warn(self._study.censor(written.text))

    def _note_run(self, row: Row, run_id: str) -> None:
        if row.later_values.get("mlflow_run_id") != run_id:
            self._ledger.set_later_value(row, "mlflow_run_id", run_id)

    def _complain(self, error: Exception) -> None:
        if not isinstance(error, TrackingError):  # The writer logs its own.
            logger.warning("Talking to MLflow's writer failed", exc_info=error)
        self._problem = self._study.censor(str(error)).partition("\n")[0] or type(error).__name__
        if not self._closing.is_set():  # Otherwise `close` is about to return it.
            self._warn_once()

    def _warn_once(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._warn(
                f"A write to MLflow failed ({self._problem}). No result is lost: "
                f"`prunetune sync {self._folder.quoted}` adds whatever MLflow lacks at the end."
            )


def sync_runs(
    study: Study, folder: StudyFolder, publication: Publication, warn: Callable[[str], None]
) -> None:
    """Complete a study's MLflow runs from its ledger. The caller holds the folder's lock."""
    with chatter_to(folder.log_file, study.censor), closing(Ledger(folder.ledger_file)) as ledger:
        problem = Tracker(study, ledger, folder, warn).close(publication)
        write_table(trials_table(ledger.rows), folder.table_file)
    if problem:
        raise WorkError(f"MLflow still lacks some runs or files ({problem}). Mend this, and sync again.")
