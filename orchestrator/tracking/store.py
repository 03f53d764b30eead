"""Where a study's MLflow runs are: on a server, or in its own folder, which may move."""

import gzip
import os
import sqlite3
import zlib
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.tracking.view import experiment_tags
from search_spaces.metrics import ACCURACY, Metric
from search_spaces.study import Study
from trainables.storage.folders import cache_folder
from trainables.storage.locations import Location, StorageError

if TYPE_CHECKING:
    from mlflow import MlflowClient

# MLflow stores absolute paths to artifacts, and has no call to change them.
_RELOCATIONS = (
    "UPDATE experiments SET artifact_location = :here",
    "UPDATE runs SET artifact_uri = :here || '/' || run_uuid || '/artifacts'",
    "UPDATE logged_models SET artifact_location = :here || '/models/' || model_id || '/artifacts'",
)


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
    """Made in memory, since MLflow cannot go on from a migration that was cut short. That takes seconds."""
    import mlflow
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import StaticPool, create_engine

    cached = Location(cache_folder()) / f"mlflow-{mlflow.__version__}.db.gz"
    with suppress(OSError, StorageError, EOFError, zlib.error):
        if content := gzip.decompress(cached.read()):  # It checks its own sum.
            return content
    _initialize_tables(engine := create_engine("sqlite://", poolclass=StaticPool))
    content = engine.raw_connection().serialize()
    engine.dispose()
    with suppress(StorageError):
        cached.write(gzip.compress(content))
    return content


def relocate_artifacts(folder: StudyFolder) -> None:
    """Point the folder's own MLflow database at the folder, wherever it now is."""
    if not folder.mlflow_file.is_file():
        return
    here = {"here": folder.artifacts.resolve().as_uri()}
    # A database that is read-only, or not yet set up, is for MLflow to deal with.
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(folder.mlflow_file)) as database, database:
        elsewhere = (
            "SELECT experiment_id FROM experiments WHERE experiment_id != 0 AND artifact_location != :here"
        )
        for (experiment,) in database.execute(elsewhere, here).fetchall():
            for update in _RELOCATIONS:
                database.execute(f"{update} WHERE experiment_id = :id", here | {"id": experiment})
