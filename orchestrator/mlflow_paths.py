"""MLflow stores absolute paths to artifacts, and has no call to change them. A study's folder may move."""

import sqlite3
from contextlib import closing, suppress

from orchestrator.folder import StudyFolder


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
            values = here | {"id": experiment}
            database.execute(
                "UPDATE experiments SET artifact_location = :here WHERE experiment_id = :id", values
            )
            database.execute(
                "UPDATE runs SET artifact_uri = :here || '/' || run_uuid || '/artifacts' "
                "WHERE experiment_id = :id",
                values,
            )
