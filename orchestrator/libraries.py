"""Keeping Ray, Optuna and MLflow off the terminal and off the network."""

import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

_TALKERS = ("ray", "optuna", "mlflow", "alembic", "orchestrator")
# Ray and MLflow contact outside addresses unless these are set. Each of their processes reads them on import.
NO_TELEMETRY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}
STAY_LOCAL = NO_TELEMETRY | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


class _Log(io.TextIOWrapper):
    def __init__(self, path: Path, censor: Callable[[str], str]) -> None:
        super().__init__(path.open("ab", buffering=0), "utf-8", "replace", write_through=True)
        self._censor = censor

    def write(self, text: str) -> int:
        with suppress(OSError, ValueError):  # A full disk, or a library's thread that outlives the study.
            super().write(self._censor(text))
        return len(text)


@contextmanager
def chatter_to(path: Path, censor: Callable[[str], str]) -> Iterator[None]:
    """Send output and the libraries' logs to `path`. Import them first: each adds handlers on import."""
    path.parent.mkdir(exist_ok=True)
    with ExitStack() as restore:
        file = restore.enter_context(_Log(path, censor))
        handler = logging.StreamHandler(file)
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
        for name in {*_TALKERS, *logging.root.manager.loggerDict}:
            if name.partition(".")[0] in _TALKERS:
                restore.enter_context(_routed(logging.getLogger(name), handler if name in _TALKERS else None))
        restore.enter_context(redirect_stdout(file))
        restore.enter_context(redirect_stderr(file))
        restore.enter_context(warnings.catch_warnings())
        yield


@contextmanager
def _routed(logger: logging.Logger, handler: logging.Handler | None) -> Iterator[None]:
    """Send the logger's records to `handler`, or without one to the logger's parent."""
    handlers, propagate, level = logger.handlers, logger.propagate, logger.level
    logger.handlers, logger.propagate = [handler] if handler else [], handler is None
    if handler:
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = handlers, propagate
        logger.setLevel(level)


@contextmanager
def environment(**values: str) -> Iterator[None]:
    """Set environment variables for the length of the block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
