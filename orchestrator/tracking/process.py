"""MLflow's client, in a process of its own. In the driver's, it would hold Python's lock half of the time."""

import gc
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Generator
from contextlib import suppress
from typing import Any

from orchestrator.ledger.folder import StudyFolder
from orchestrator.libraries import NO_TELEMETRY, chatter_to
from search_spaces.study import Study

logger = logging.getLogger(__name__)

# The process starts from this program, since multiprocessing would run the user's script again.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
# MLflow's own retries last minutes, and can create a run twice.
_SETTINGS = NO_TELEMETRY | {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}
_DEFAULTS = {"MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}


class TrackingError(Exception):
    """A call to the writer has failed. Its traceback is in the study's log."""


class WriterProcess:
    """Calls a `RunWriter`'s methods, one at a time, in a process that ends with ours however that ends."""

    def __init__(self, study: Study, folder: StudyFolder) -> None:
        self._subject: tuple[Study, StudyFolder] | None = study, folder
        with folder.log_file.open("ab") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=_DEFAULTS | os.environ | _SETTINGS,
                process_group=0,  # Ctrl-C must not reach it: it has the last runs to write.
            )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def steps(self, method: str, *arguments: Any) -> Generator[Any, None, None]:
        """Call the writer's `method`, and yield what it yields. Raise a TrackingError if it fails."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests and answers
        try:
            if self._subject:  # The study goes through the pipe, since a URI may hold a password.
                requests.write(pickle.dumps(self._subject))
                self._subject = None
            requests.write(pickle.dumps((method, arguments)))
            requests.flush()
            while (answer := pickle.load(answers))[0] == "step":
                yield answer[1]
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.end()
            raise TrackingError("the process that writes to it has died; see logs/study.log") from None
        except BaseException:  # The rest of its answers would be taken for the next call's.
            self.end()
            raise
        if answer[0] == "failed":
            raise TrackingError(answer[1])

    def end(self) -> None:
        """Kill the process. A write that is cut short is made up for like any other gap."""
        self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()


def serve() -> None:
    """Answer the driver's calls until it goes. This is the program of the writer's process."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A cluster sends it to every process of a job.
    gc.set_threshold(50_000, 20, 20)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints stays out of the answers.

    def answer(kind: str, value: Any = None) -> None:
        answers.write(pickle.dumps((kind, value)))
        answers.flush()

    from orchestrator.tracking.guarded_writes import explain
    from orchestrator.tracking.writer import RunWriter

    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=[requests], daemon=True).start()
    study, folder = requests.get()
    writer = RunWriter(study, folder)
    with chatter_to(folder.log_file, study.censor):
        while True:
            method, arguments = requests.get()
            try:
                for value in getattr(writer, method)(*arguments) or ():
                    answer("step", value)
                answer("done")
            except Exception as error:
                logger.warning("MLflow failed, and is tried again", exc_info=error)
                answer("failed", explain(error, study))


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # The driver has gone, and another may take the folder.
