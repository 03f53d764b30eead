"""Keeps MLflow up to date from a thread of its own, so that no trial waits for it."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack

from orchestrator.environment import environment
from orchestrator.folder import StudyFolder
from orchestrator.ledger import Ledger
from orchestrator.mlflow_runs import RunWriter
from orchestrator.mlflow_store import outside_uri
from orchestrator.publication import Publication
from orchestrator.rows import Row, selected_trials
from search_spaces.study import Study

logger = logging.getLogger(__name__)

_GATHER_SECONDS = 1.0  # Short epochs are gathered, and written in one call.
_RETRY_SECONDS = 10
_HURRIED_SECONDS = 4  # How long an interrupted study waits for a server.
_SILENT_SECONDS = 60  # And a finished one, after the last answer.
_MENTION_SECONDS = 15


class Tracker:
    def __init__(
        self, study: Study, ledger: Ledger, folder: StudyFolder, warn: Callable[[str], None]
    ) -> None:
        self._study, self._ledger, self._folder, self._warn = study, ledger, folder, warn
        self._changed: queue.SimpleQueue[Row] = queue.SimpleQueue()
        self._closing, self._abandoned = threading.Event(), False
        self._publication: Publication | None = None
        self._problem: str | None = "it is too slow"
        self._moved_at = time.monotonic()
        # MLflow's own retries last minutes, and can create a run twice.
        self._settings = ExitStack()
        self._settings.enter_context(
            environment(MLFLOW_HTTP_REQUEST_MAX_RETRIES="0", MLFLOW_HTTP_REQUEST_TIMEOUT="20")
        )
        self._thread = threading.Thread(target=self._run, name="mlflow", daemon=True)
        self._thread.start()

    def notice(self, row: Row) -> None:
        self._changed.put(row)

    def close(self, publication: Publication | None) -> str | None:
        """Write whatever is missing, and return what kept us from it. Without a `publication`, hurry."""
        self._publication = publication
        self._moved_at = started = time.monotonic()
        self._closing.set()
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
            self._abandoned = True
            self._settings.close()
        return self._problem

    def _run(self) -> None:
        writer = None
        while not self._closing.is_set():
            try:
                self._follow(writer := RunWriter(self._study, self._ledger, self._folder))
            except Exception as error:
                writer = None
                self._complain(error)
                self._closing.wait(_RETRY_SECONDS)
        # A server that was restarted meanwhile gets a second try, with a new connection.
        for attempt in [writer, None] if writer else [None]:
            try:
                writer = attempt or RunWriter(self._study, self._ledger, self._folder)
                for _ in writer.conclude(self._publication):
                    self._moved_at = time.monotonic()
                    if self._abandoned:
                        return
                self._problem = None
                return
            except Exception as error:
                self._complain(error)

    def _follow(self, writer: RunWriter) -> None:
        due = [row for row in self._ledger.rows if row.finished]  # Whatever an outage has left out.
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
                writer.write(row, row.trial in selected)
            due = []
            if self._closing.wait(_GATHER_SECONDS):
                return

    def _complain(self, error: Exception) -> None:
        self._problem = (
            self._study.censor(str(error).strip().partition("\n")[0])[:200] or type(error).__name__
        )
        if not self._abandoned:
            logger.warning("MLflow failed, and is tried again", exc_info=error)
