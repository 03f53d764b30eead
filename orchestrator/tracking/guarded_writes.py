"""Writes that fail alone: each fault is explained and the next write is tried, unless MLflow is down."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, wait
from pathlib import Path

from mlflow.environment_variables import MLFLOW_HTTP_REQUEST_TIMEOUT

from orchestrator.libraries import environment
from orchestrator.tracking.messages import Fault
from orchestrator.tracking.store import outside_uri
from search_spaces.errors import InputError
from search_spaces.study import Study

logger = logging.getLogger(__name__)

_ARTIFACT_REMEDY = "check the experiment's artifact store"
_SLOWEST_BYTES_A_SECOND = 50_000
_LONGEST_CAUSE = 200
# These libraries' errors begin with the request or the query, and tell what went wrong only at the end.
_WRAPPERS = ("mlflow", "requests", "urllib3", "sqlalchemy")
_STATUS_OF_CODE = {"UNAUTHENTICATED": 401, "CUSTOMER_UNAUTHORIZED": 401, "PERMISSION_DENIED": 403}
_LOGIN = "the password in tracking.uri, MLFLOW_TRACKING_PASSWORD or MLFLOW_TRACKING_TOKEN"

Steps = Generator[Fault | None, None, bool]  # It returns whether the write succeeded.


class GuardedWrites:
    """Carries out the writes to runs and the uploads. `ping` raises if MLflow does not answer."""

    def __init__(self, study: Study, ping: Callable[[], object]) -> None:
        self._study, self._ping = study, ping
        self._lost_on_runs, self._lost_on_uploads = _LostTime(), _LostTime()

    def write(self, what: str, action: Callable[[], object]) -> Steps:
        """Carry out a write to a run. Yield a `Fault` if it fails, and raise if MLflow seems to be down."""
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
        """Carry out an upload. If the artifact store alone is down, uploads are left out and runs go on."""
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


def signs_of_life(upload: Callable[[], object], size: int, ping: Callable[[], object]) -> Iterator[None]:
    """Carry out `upload`, of `size` bytes, and yield at each answer to `ping`. MLflow reports no progress."""
    usual = MLFLOW_HTTP_REQUEST_TIMEOUT.get()
    # A proxy or a server may take the whole file at once, and answer only when it has passed it on.
    timeout = usual + size // _SLOWEST_BYTES_A_SECOND
    # The deadline is for stores with clients of their own, such as S3, which retry for minutes.
    seconds = timeout + 2 * usual
    deadline = time.monotonic() + seconds
    with environment(**{MLFLOW_HTTP_REQUEST_TIMEOUT.name: str(timeout)}):
        done = _in_background(upload)
        while wait([done], usual / 10).not_done:
            if time.monotonic() > deadline:
                raise TimeoutError(f"the upload has not ended after {seconds} s")
            # The ping runs in the background too, or an unanswered one would hide the upload's end.
            pinged = _in_background(ping)
            wait([done, pinged], deadline - time.monotonic(), "FIRST_COMPLETED")
            if pinged.done() and not pinged.exception():
                yield
    done.result()


def bytes_in(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files if file.is_file())


def _in_background(action: Callable[[], object]) -> Future[object]:
    """Run `action` on a daemon thread. An executor's threads would keep the process from ending."""
    future: Future[object] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def explain(error: BaseException, study: Study, remedy: str | None = None) -> str:
    """One line with an error's cause and remedy, and no credentials. `remedy` replaces the usual one."""
    if isinstance(error, InputError):
        return study.censor(str(error)).rstrip(".")
    if (status := _status(error)) == 401:
        return f"the server refused the login; check {_LOGIN}, which is never stored"
    if status == 403:
        return f"the server denied access; check your rights to the experiment, and {_LOGIN}"
    while _is_wrapper(error) and (inner := error.__cause__ or error.__context__):
        error = inner
    cause = study.censor(str(error)).strip().partition("\n")[0][:_LONGEST_CAUSE].rstrip(".")
    return f"{cause or type(error).__name__}; {remedy or _usual_remedy(study)}"


def _status(error: BaseException) -> int | None:
    """An error's HTTP status. An upload fails with an error of `requests`, and all else with MLflow's."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status or _STATUS_OF_CODE.get(getattr(error, "error_code", ""))


def _is_wrapper(error: BaseException) -> bool:
    return type(error).__module__.partition(".")[0] in _WRAPPERS


def _usual_remedy(study: Study) -> str:
    if outside_uri(study):
        key = "tracking.uri" if study.tracking.uri else "MLFLOW_TRACKING_URI"
        return f"check the server or database, and {key} with any password"
    return "check the disk, and delete mlflow.db if it is damaged"
