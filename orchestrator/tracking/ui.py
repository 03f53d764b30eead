"""MLflow's own UI on a study's database."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.libraries import STAY_LOCAL
from orchestrator.tracking.internals import relocate_artifacts, runs_page
from orchestrator.tracking.store import experiment_names, outside_uri
from search_spaces.errors import InputError, WorkError
from search_spaces.reading.credentials import without_credentials

HOST = "127.0.0.1"

_POLL_SECONDS = 0.2
_STOP_SECONDS = 5
_LAST_LINES = 5


def serve_ui(folder: StudyFolder, port: int, say: Callable[[str], None]) -> None:
    """Serve MLflow's UI until Ctrl-C. The link is given once it works, and the server's output is logged."""
    command, variables = _server_command(folder, port)
    with _new_log(folder) as log:
        say(f"Starting MLflow. Its log is {log.name}")
        server = subprocess.Popen(command, env=variables, stdout=log, stderr=subprocess.STDOUT)
        try:
            while server.poll() is None and not _listens(port):
                time.sleep(_POLL_SECONDS)
            if started := server.poll() is None:
                say(f"Open {ui_link(folder, port)}\nStop it with Ctrl-C.")
            status = server.wait()
        finally:
            _stop(server)
    if status or not started:
        last = Path(log.name).read_text("utf-8", "replace").strip().splitlines()[-_LAST_LINES:]
        what = f"MLflow's server {'stopped' if started else 'did not start'} (status {status})"
        raise WorkError("\n  ".join([f"{what}. {log.name} ends with:", *last]))


def ui_link(folder: StudyFolder, port: int) -> str:
    """The address at which the UI shows the study's runs."""
    return f"http://{HOST}:{port}{runs_page(folder, experiment_names(folder.read_study(), on_server=False))}"


def _server_command(folder: StudyFolder, port: int) -> tuple[list[str], dict[str, str]]:
    """The command that serves the UI on loopback, and its environment."""
    study = folder.read_study()
    if (uri := outside_uri(study)) and (study.tracking.uri or not folder.mlflow_file.is_file()):
        raise InputError(f"this study's runs are at {without_credentials(uri)}. Browse them there.")
    if not folder.mlflow_file.is_file():
        raise InputError(f"{folder.mlflow_file} is missing. `prunetune sync {folder.quoted}` builds it.")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Use --port."
        ) from None
    relocate_artifacts(folder)
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1"]
    command += ["--host", HOST, "--port", str(port)]
    command += ["--backend-store-uri", sqlite_url(folder.mlflow_file)]
    command += ["--artifacts-destination", folder.artifacts.resolve().as_uri()]
    # A safe path keeps the user's own .py files from standing in for MLflow's imports.
    return command, os.environ | STAY_LOCAL | {
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "PYTHONSAFEPATH": "1",
    }


def _new_log(folder: StudyFolder) -> IO[bytes]:
    try:
        folder.logs.mkdir(exist_ok=True)
        return (folder.logs / "ui.log").open("wb")
    except OSError:  # A folder that we may only read can still be browsed.
        return tempfile.NamedTemporaryFile(prefix="prunetune-ui-", suffix=".log", delete=False)


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _stop(server: subprocess.Popen[bytes]) -> None:
    """End the server and the processes that it has started, which a signal to us alone does not reach."""
    if server.poll() is not None:
        return
    family = [process := psutil.Process(server.pid), *process.children(recursive=True)]
    server.terminate()
    for survivor in psutil.wait_procs(family, _STOP_SECONDS)[1]:
        with suppress(psutil.NoSuchProcess):
            survivor.kill()
