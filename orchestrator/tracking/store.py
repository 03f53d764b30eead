"""Where a study's MLflow runs are: on a server, or in its own folder, which may move."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from platformdirs import user_data_path

from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.tracking.database import set_up_if_fresh
from orchestrator.tracking.experiment import open_experiment, require_path_on_databricks
from orchestrator.tracking.internals import relocate_artifacts
from search_spaces.reading.references import anchored_uri, sqlite_file
from search_spaces.sections.metrics import ACCURACY, Metric
from search_spaces.study import Study

if TYPE_CHECKING:
    from mlflow import MlflowClient

_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


def outside_uri(study: Study) -> str | None:
    return study.tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or None


def with_database_pinned(study: Study) -> Study:
    """A relative file in $MLFLOW_TRACKING_URI becomes `tracking.uri`, or each folder would get its own."""
    if (uri := outside_uri(study)) is None or (absolute := anchored_uri(uri, Path.cwd())) == uri:
        return study
    return study.model_copy(update={"tracking": study.tracking.model_copy(update={"uri": absolute})})


def artifact_folder(study: Study, folder: StudyFolder) -> Path | None:
    """For a new experiment. None if a server decides. Given a database alone, MLflow would use ./mlruns."""
    if (uri := outside_uri(study)) is None:
        return folder.artifacts.resolve()
    if file := sqlite_file(uri):
        return (file.parent / f"{file.stem}-artifacts").resolve()
    # Not the study's folder, which may move or go while other studies still use the experiment.
    return user_data_path("prunetune") / "mlflow-artifacts" if uri.startswith(_DATABASES) else None


def connect(study: Study, folder: StudyFolder, metric: Metric = ACCURACY) -> tuple["MlflowClient", str]:
    """A client, and the study's experiment."""
    from mlflow import MlflowClient

    artifacts = files.as_uri() if (files := artifact_folder(study, folder)) else None
    if (uri := outside_uri(study)) is None:
        set_up_if_fresh(folder.mlflow_file)
        relocate_artifacts(folder)
        uri = sqlite_url(folder.mlflow_file)
    elif file := sqlite_file(uri):
        set_up_if_fresh(file, artifacts)
    require_path_on_databricks(study, uri)
    client = MlflowClient(uri, registry_uri=uri)
    return client, open_experiment(client, study, artifacts, metric)
