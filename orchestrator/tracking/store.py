"""Where a study's MLflow runs are, on a server or in its own folder, and setting up a database for them."""

import gzip
import itertools
import os
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from platformdirs import user_data_path

from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.tracking.internals import PLACE_EXPERIMENTS, VIEW_TAG, experiment_tags, relocate_artifacts
from search_spaces.errors import InputError
from search_spaces.folders import cache_folder
from search_spaces.reading.references import anchored_uri, sqlite_file
from search_spaces.sections.metrics import ACCURACY, Metric
from search_spaces.study import Study
from trainables.storage.buckets import StorageError
from trainables.storage.locations import Location

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
_LOCK_PATIENCE = 20  # Seconds, as in MLflow.


def outside_uri(study: Study) -> str | None:
    """The URI of the study's runs, or None if they are in its own folder."""
    return study.tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or None


def with_database_pinned(study: Study) -> Study:
    """The study with a relative file in $MLFLOW_TRACKING_URI as `tracking.uri`, so that it stays one file."""
    if (uri := outside_uri(study)) is None or (absolute := anchored_uri(uri, Path.cwd())) == uri:
        return study
    return study.model_copy(update={"tracking": study.tracking.model_copy(update={"uri": absolute})})


def artifact_folder(study: Study, folder: StudyFolder) -> Path | None:
    """The folder for a new experiment's files, or None if a server decides. MLflow would use ./mlruns."""
    if (uri := outside_uri(study)) is None:
        return folder.artifacts.resolve()
    if file := sqlite_file(uri):
        return (file.parent / f"{file.stem}-artifacts").resolve()
    # The study's folder will not do: it may move or go while other studies still use the experiment.
    return user_data_path("prunetune") / "mlflow-artifacts" if uri.startswith(_DATABASES) else None


def connect(study: Study, folder: StudyFolder, metric: Metric = ACCURACY) -> tuple["MlflowClient", str]:
    """Return a client and the id of the study's experiment."""
    from mlflow import MlflowClient

    artifacts = files.as_uri() if (files := artifact_folder(study, folder)) else None
    if (uri := outside_uri(study)) is None:
        _set_up_if_fresh(folder.mlflow_file)
        relocate_artifacts(folder)
        uri = sqlite_url(folder.mlflow_file)
    elif file := sqlite_file(uri):
        _set_up_if_fresh(file, artifacts)
    require_path_on_databricks(study, uri)
    client = MlflowClient(uri, registry_uri=uri)
    return client, open_experiment(client, study, artifacts, metric)


def _set_up_if_fresh(file: Path, artifacts: str | None = None) -> None:
    """Give a missing or empty SQLite file MLflow's tables. `artifacts` is for its default experiment.

    MLflow's own migrations are not one transaction. Cut short, or run by two processes at once, they leave a
    database that it can never open. So they run aside, and their result is copied in under SQLite's own lock.
    """
    file.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(file, _LOCK_PATIENCE, isolation_level=None)) as database:
        if _has_tables(database):
            return
        statements = _statements()
        database.execute("BEGIN IMMEDIATE")
        if not _has_tables(database):  # Another study may have been quicker.
            for statement in statements:
                database.execute(statement)
            if artifacts:  # Otherwise it names the working folder in which the cached database was made.
                database.execute(PLACE_EXPERIMENTS, {"here": artifacts})
        database.execute("COMMIT")


def _has_tables(database: sqlite3.Connection) -> bool:
    return bool(database.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchall())


def _statements() -> list[str]:
    """The SQL that makes an empty MLflow database."""
    with tempfile.TemporaryDirectory(prefix="prunetune-") as scratch:
        (file := Path(scratch, "mlflow.db")).write_bytes(_empty_database())
        with closing(sqlite3.connect(file)) as empty:
            return [each for each in empty.iterdump() if each not in ("BEGIN TRANSACTION;", "COMMIT;")]


def _empty_database() -> bytes:
    """The bytes of an empty MLflow database. They are cached, since the migrations take seconds."""
    import mlflow

    cached = Location(cache_folder()) / f"mlflow-{mlflow.__version__}.db.gz"
    with suppress(OSError, StorageError, EOFError, zlib.error):
        if content := gzip.decompress(cached.read()):  # gzip checks the file's checksum.
            return content
    with tempfile.TemporaryDirectory(prefix="prunetune-") as scratch:
        uri = sqlite_url(file := Path(scratch, "mlflow.db"))
        mlflow.MlflowClient(uri, registry_uri=uri).search_experiments()  # Its first use makes the tables.
        content = file.read_bytes()
    with suppress(StorageError):
        cached.write(gzip.compress(content))
    return content


def experiment_names(study: Study, on_server: bool) -> Iterator[str]:
    """Yield names for the study's experiment, of which the first that is not deleted is used.

    A deleted experiment takes no runs, but keeps its name.
    """
    name = study.tracking.experiment or study.name
    if name == "Default" and not on_server:  # MLflow's default keeps its files in the working folder.
        name += " study"
    yield name
    yield from (f"{name} ({number})" for number in itertools.count(2))


def require_path_on_databricks(study: Study, uri: str) -> None:
    name = next(experiment_names(study, on_server=True))
    if uri.partition("://")[0] == "databricks" and not name.startswith("/"):
        raise InputError(
            f"on Databricks an experiment is a workspace path, not {name!r}; "
            "give one with --set tracking.experiment=/Users/YOU/NAME."
        )


def open_experiment(client: "MlflowClient", study: Study, artifacts: str | None, metric: Metric) -> str:
    """Find or create the experiment, and return its id. `artifacts` is None if a server places its files."""
    from mlflow import MlflowException

    names = experiment_names(study, on_server=artifacts is None)
    while found := client.get_experiment_by_name(name := next(names)):
        if found.lifecycle_stage == "active":
            return found.experiment_id
    try:
        return client.create_experiment(name, artifacts, experiment_tags(metric))
    except MlflowException:
        if found := client.get_experiment_by_name(name):  # Another study was quicker.
            return found.experiment_id
        raise


def surprises(experiment: "Experiment", study: Study, on_server: bool) -> Iterator[str]:
    """Yield a sentence for each thing about the study's experiment that its user would not expect."""
    if experiment.name != (wanted := next(experiment_names(study, on_server))):
        yield f"MLflow's experiment {wanted!r} is deleted, so this study's runs go to {experiment.name!r}."
    place = experiment.artifact_location
    if (
        not on_server
        and VIEW_TAG in experiment.tags
        and place.endswith(f"/mlruns/{experiment.experiment_id}")
    ):
        yield (
            f"MLflow's experiment {experiment.name!r} keeps its files in {place}, in the working folder of "
            "its first study. If that does not last, name a new one in tracking.experiment."
        )
