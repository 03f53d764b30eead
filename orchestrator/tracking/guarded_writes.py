"""Writes that fail alone. One that fails is reported, and the next is tried, unless MLflow itself is down."""

import logging
import time
from collections.abc import Callable, Generator

from mlflow.environment_variables import MLFLOW_HTTP_REQUEST_TIMEOUT

from orchestrator.tracking.problems import explain
from orchestrator.tracking.uploads import signs_of_life
from orchestrator.tracking.written import Fault
from search_spaces.study import Study

logger = logging.getLogger(__name__)

_ARTIFACT_REMEDY = "check the experiment's artifact store"

Steps = Generator[Fault | None, None, bool]  # Returns whether it succeeded.


class GuardedWrites:
    """Carries out the writes to runs and the uploads. `ping` raises if MLflow does not answer."""

    def __init__(self, study: Study, ping: Callable[[], object]) -> None:
        self._study, self._ping = study, ping
        self._lost_on_runs, self._lost_on_uploads = _LostTime(), _LostTime()

    def write(self, what: str, action: Callable[[], object]) -> Steps:
        started = time.monotonic()
        try:
            action()
            return True
        except Exception as error:
            self._lost_on_runs.add_since(started)
            if self._lost_on_runs.is_too_much:
                raise
            fault = self._fault(what, error)
        self._ping()
        yield fault
        return False

    def upload(self, what: str, action: Callable[[], object], size: int = 0) -> Steps:
        """An artifact store can be down by itself. Then uploads are left out, and runs are still written."""
        if self._lost_on_uploads.is_too_much:
            return False
        started = time.monotonic()
        try:
            yield from signs_of_life(action, size, self._ping)
        except Exception as error:
            self._lost_on_uploads.add_since(started)
            fault = self._fault(what, error, _ARTIFACT_REMEDY)
        else:
            self._lost_on_uploads = _LostTime()
            yield None
            return True
        self._ping()
        yield fault
        return False

    def _fault(self, what: str, error: Exception, remedy: str | None = None) -> Fault:
        logger.warning("MLflow did not take %s", what, exc_info=error)
        return Fault(f"{what}: {explain(error, self._study, remedy)}")


class _LostTime:
    """The time that failed writes have taken. Two timeouts are too much, however long each one was."""

    def __init__(self) -> None:
        self._timeouts = 0.0

    def add_since(self, started: float) -> None:
        self._timeouts += min(1, (time.monotonic() - started) / MLFLOW_HTTP_REQUEST_TIMEOUT.get())

    @property
    def is_too_much(self) -> bool:
        return self._timeouts > 1.5
