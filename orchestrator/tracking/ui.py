"""MLflow's own UI on a study's database."""

import os
import socket
import sys

from orchestrator.environment import STAY_LOCAL
from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.tracking.experiment import experiment_names
from orchestrator.tracking.internals import relocate_artifacts, runs_page
from orchestrator.tracking.store import outside_uri
from search_spaces.credentials import without_credentials
from search_spaces.errors import InputError

HOST = "127.0.0.1"


def ui_link(folder: StudyFolder, port: int) -> str:
    """To the study's runs."""
    return f"http://{HOST}:{port}{runs_page(folder, experiment_names(folder.read_study(), on_server=False))}"


def ui_command(folder: StudyFolder, port: int) -> tuple[list[str], dict[str, str]]:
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
