"""Starting a Ray of our own and its first worker, while the driver still imports torch and reads the data."""

import importlib
import logging
import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy  # noqa: F401  Not beside Ray's start: a fork can hang while OpenBLAS starts its threads.
import ray

from orchestrator.chatter import routed
from orchestrator.cluster.machine import Machine
from orchestrator.cluster.session import Session, ray_session
from orchestrator.environment import FOR_TUNES_WORKERS
from search_spaces.errors import WorkError
from search_spaces.study import Study

logger = logging.getLogger(__name__)

# Tune gives these to its workers, and Ray hands it only a worker that was started with the same.
_SET_BY_TUNE = {"PL_DISABLE_FORK": "1"}
_PASSED_ON_BY_TUNE = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SECURITY_TOKEN", "AWS_SESSION_TOKEN")
_LAUNCHING_SECONDS = 0.5  # Ray needs Python's lock to launch its processes, and then only waits for them.
_MOST_RECORDS = 1000


@dataclass(frozen=True)
class HeadStart:
    """A running Ray that waits for its study. It has not touched the study's folder."""

    _session: Session
    _ending: ExitStack
    _request: Any
    _records: list[logging.LogRecord]

    @contextmanager
    def ray_session(self) -> Iterator[Session]:
        """Leaving the block ends Ray. By now the study has a log, which gets what Ray said as it started."""
        with self._ending:
            for record in self._records:
                logger.handle(record)
            ray.cancel(self._request)
            yield self._session


@contextmanager
def head_start(study: Study, logs: Path) -> Iterator[HeadStart | None]:
    """None where Ray is better started after the plan. Leaving the block ends Ray in any case."""
    with ExitStack() as ending:
        yield None if ray.is_initialized() else _started(study, logs, ending)


def _started(study: Study, logs: Path, ending: ExitStack) -> HeadStart | None:
    if (machine := Machine.inspect(tries_gpus=False)).gpus:  # Trying them would keep bad input waiting.
        return None
    with _rays_words_held() as said, ThreadPoolExecutor(1, "import") as beside:
        importing = beside.submit(_import_torch)
        try:
            session = ending.enter_context(ray_session(machine, [], logs, study.censor, preloads=True))
        except WorkError:  # The driver tries again, with a folder for Ray's logs.
            return None
        request = _request_a_worker()
        importing.result()
    return HeadStart(session, ending, request, said)


@contextmanager
def _rays_words_held() -> Iterator[list[logging.LogRecord]]:
    """Ray removes its logger's handlers as it starts, after which Python turns to its last resort."""
    held = BufferingHandler(_MOST_RECORDS)
    usual, logging.lastResort = logging.lastResort, held
    try:
        with routed(logging.getLogger("ray"), held):
            yield held.buffer
    finally:
        logging.lastResort = usual


def _import_torch() -> None:
    time.sleep(_LAUNCHING_SECONDS)
    importlib.import_module("torch")


def _request_a_worker() -> Any:
    """Returns a task to cancel. Ray starts a worker for a task that waits, even one that can never run.

    It must not run: a worker that has run a task cannot become one of Tune's actors.
    """
    passed_on = {name: os.environ[name] for name in _PASSED_ON_BY_TUNE if name in os.environ}
    variables = _SET_BY_TUNE | FOR_TUNES_WORKERS | passed_on
    waiting: Any = ray.remote(resources={"nowhere": 1}, runtime_env={"env_vars": variables})(_nothing)
    return waiting.remote()


def _nothing() -> None:
    pass
