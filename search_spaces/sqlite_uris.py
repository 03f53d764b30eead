"""The file that an SQLite URI names. SQLAlchemy reads the URI, as it will for MLflow."""

from pathlib import Path


def sqlite_file(uri: str) -> Path | None:
    """None for any other URI, and for one that SQLAlchemy will refuse or keep in memory."""
    if not uri.startswith("sqlite"):
        return None
    from sqlalchemy import make_url  # Slow to import, and an error in the study file should be quick.
    from sqlalchemy.exc import ArgumentError

    try:
        url = make_url(uri)
    except (ArgumentError, ValueError):
        return None
    if url.host or not url.database or url.database == ":memory:" or "uri" in url.query:
        return None
    return Path(url.database)


def anchored_uri(uri: str, home: Path) -> str:
    """With a relative file counted from `home`. Any other URI stays as it is."""
    if (file := sqlite_file(uri)) is None or file.is_absolute():
        return uri
    from sqlalchemy import make_url

    return make_url(uri).set(database=str((home / file.expanduser()).resolve())).render_as_string()
