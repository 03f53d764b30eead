"""Setting up a fresh SQLite file for MLflow, whole or not at all.

MLflow's own migrations are not one transaction. Cut short, or run by two processes at once, they leave a
database that it can never open. So they run aside, and their result is copied in under SQLite's own lock.
"""

import gzip
import sqlite3
import tempfile
import zlib
from contextlib import closing, suppress
from pathlib import Path

from orchestrator.ledger.folder import sqlite_url
from orchestrator.tracking.internals import PLACE_EXPERIMENTS
from trainables.storage.buckets import StorageError
from trainables.storage.folders import cache_folder
from trainables.storage.locations import Location

_LOCK_PATIENCE = 20  # Seconds, as in MLflow.


def set_up_if_fresh(file: Path, artifacts: str | None = None) -> None:
    """The file may be missing, and its folder too, or empty. `artifacts` is for MLflow's own experiment."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(file, _LOCK_PATIENCE, isolation_level=None)) as database:
        if _has_tables(database):
            return
        statements = _statements()
        database.execute("BEGIN IMMEDIATE")
        if not _has_tables(database):  # Another study may have been quicker.
            for statement in statements:
                database.execute(statement)
            if artifacts:  # Or it would name the working folder in which the cached database was made.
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
    """Cached, since the migrations take seconds."""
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
