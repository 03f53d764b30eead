"""Where a study's MLflow runs are: on a server, or in its own folder, which may move."""

import gzip
import os
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.tracking.internals import experiment_tags, relocate_artifacts
from search_spaces.metrics import ACCURACY, Metric
from search_spaces.study import Study
from trainables.storage.folders import cache_folder
from trainables.storage.locations import Location, StorageError

if TYPE_CHECKING:
    from mlflow import MlflowClient


def outside_uri(study: Study) -> str | None:
    return study.tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or None


def connect(study: Study, folder: StudyFolder, metric: Metric = ACCURACY) -> tuple["MlflowClient", str]:
    """A client, and the study's experiment."""
    from mlflow import MlflowClient

    name, artifacts = study.name, None
    if (uri := outside_uri(study)) is None:
        if not folder.mlflow_file.exists():
            Location(folder.mlflow_file).write(_empty_database())
        relocate_artifacts(folder)
        uri, artifacts = sqlite_url(folder.mlflow_file), folder.artifacts.resolve().as_uri()
        name += " study" if name == "Default" else ""  # MLflow's own keeps its files in the working folder.
    client = MlflowClient(uri, registry_uri=uri)
    if found := client.get_experiment_by_name(name):
        return client, found.experiment_id
    return client, client.create_experiment(name, artifacts, experiment_tags(metric))


def _empty_database() -> bytes:
    """Made aside, since MLflow cannot go on from a migration that was cut short. That takes seconds."""
    import mlflow

    cached = Location(cache_folder()) / f"mlflow-{mlflow.__version__}.db.gz"
    with suppress(OSError, StorageError, EOFError, zlib.error):
        if content := gzip.decompress(cached.read()):  # It checks its own sum.
            return content
    with tempfile.TemporaryDirectory(prefix="prunetune-") as scratch:
        uri = sqlite_url(file := Path(scratch, "mlflow.db"))
        mlflow.MlflowClient(uri, registry_uri=uri).search_experiments()  # Its first use makes the tables.
        content = file.read_bytes()
    with suppress(StorageError):
        cached.write(gzip.compress(content))
    return content
