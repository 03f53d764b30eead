"""Keeps MLflow up to date from a thread of its own, so that no trial waits for it."""

import logging
import queue
import threading
from collections.abc import Callable

from orchestrator.dispatcher import Assignment
from orchestrator.folder import StudyFolder
from orchestrator.ledger import Ledger
from orchestrator.mlflow_runs import Illustrations, RunWriter
from orchestrator.rows import Row
from search_spaces.study import Study

logger = logging.getLogger(__name__)

# Short epochs are gathered, and written in one call.
_GATHER_SECONDS = 1.0


class Tracker:
    def __init__(self, study: Study, ledger: Ledger, folder: StudyFolder) -> None:
        self._ledger = ledger
        self._connect = lambda: RunWriter(study, ledger, folder)
        self._writer: RunWriter | None = None
        self._changed: queue.SimpleQueue[Row] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="mlflow", daemon=True)
        self._thread.start()

    def notice(self, assignment: Assignment) -> None:
        if assignment.row:
            self._changed.put(assignment.row)

    def close(self, illustrate: Callable[[], Illustrations]) -> str | None:
        """Write whatever is missing. Returns what went wrong, if MLflow cannot be completed."""
        self._closing.set()
        self._thread.join()
        try:
            (self._writer or self._connect()).conclude(illustrate() if self._ledger.facts["finished"] else {})
        except Exception as error:
            logger.exception("MLflow could not be completed")
            return str(error).splitlines()[0][:200] if str(error) else type(error).__name__
        return None

    def _follow(self) -> None:
        try:
            self._writer = self._connect()
            self._writer.drop_unfinished()
            while not self._closing.wait(_GATHER_SECONDS):
                for row in dict.fromkeys(self._changed.get() for _ in range(self._changed.qsize())):
                    self._writer.write(row)
        except Exception:
            logger.exception("MLflow failed. It is tried again when the study ends")
            self._writer = None
