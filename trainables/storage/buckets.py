"""Connecting to S3 and Google Cloud Storage, and trying again while they are out of service."""

import logging
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar
from urllib.parse import parse_qsl, unquote

from search_spaces.errors import WorkError

logger = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

LARGEST_S3_OBJECT = 10_000 * (10 << 20)  # S3 takes 10,000 parts, and pyarrow sends 10 MiB in each.

_PATIENCE = 150.0  # Seconds from the first failure: a two-minute outage, and the pause that ends after it.
_BRIEF_PATIENCE = 1.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 10.0
# pyarrow's own retries cannot be interrupted, so they only cover a single lost request.
_CONNECT_SECONDS, _ANSWER_SECONDS, _S3_ATTEMPTS, _GCS_RETRY_SECONDS = 5, 20, 2, 3
_REFUSALS = re.compile(
    "ACCESS_DENIED|NO_SUCH_BUCKET|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH|HTTP status 40[0-7]"
    "|PERMISSION_DENIED|UNAUTHENTICATED|INVALID_ARGUMENT"
)

_is_brief = ContextVar("is_brief", default=False)


class StorageError(WorkError):
    """A failure of the storage. The trial that met it is not at fault, and stays open as the study stops."""


class Outage(StorageError):
    """A bucket's failure that may pass."""


def may_pass(error: Exception) -> bool:
    """Whether a failure is worth another try, as an unknown one is. pyarrow names its kind only in words."""
    return type(error) is OSError and not _REFUSALS.search(str(error))


@contextmanager
def briefly() -> Iterator[None]:
    """Give up on an outage within seconds, for work that someone waits for or that can be made up later."""
    before = _is_brief.set(True)
    try:
        yield
    finally:
        _is_brief.reset(before)


def through_outages(operation: Callable[P, T]) -> Callable[P, T]:
    """Make an operation try again, with growing pauses, while it raises Outage. It must bear repeating."""

    @wraps(operation)
    def repeated(*arguments: P.args, **named: P.kwargs) -> T:
        patience, pause = _BRIEF_PATIENCE if _is_brief.get() else _PATIENCE, _FIRST_PAUSE
        began: float | None = None
        while True:
            try:
                return operation(*arguments, **named)
            except Outage as outage:
                if began is None:
                    began = time.monotonic()
                    logger.warning("%s Trying again for %g s.", outage, patience)
                if time.monotonic() - began >= patience:
                    raise
            # Jitter keeps the workers from coming back at once. It spares the generator that trials seed.
            time.sleep(pause * random.SystemRandom().uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    return repeated


def largest_file(storage: str | None) -> int | None:
    """The most bytes that one file in this storage may have, or None if there is no limit to mind."""
    return LARGEST_S3_OBJECT if storage and storage.startswith("s3://") else None


@lru_cache(maxsize=4)
def connect(uri: str) -> tuple[Any, str]:
    """Connect to a URI. Returns pyarrow's file system, and the path in it."""
    from pyarrow import fs

    if uri.startswith("s3://"):
        return _connect_to_s3(uri)
    if uri.startswith(("gs://", "gcs://")) and "retry_limit_seconds=" not in uri:
        uri += f"{'&' if '?' in uri else '?'}retry_limit_seconds={_GCS_RETRY_SECONDS}"
    return fs.FileSystem.from_uri(uri)


def _connect_to_s3(uri: str) -> tuple[Any, str]:
    """Connect to S3 without `from_uri`, which has no timeouts and starts the path at a slash in a key."""
    from pyarrow import fs

    address, _, query = uri.removeprefix("s3://").partition("?")
    login, _, path = address.rpartition("@")
    options: dict[str, Any] = dict(parse_qsl(query))
    if unknown := options.keys() - {"endpoint_override", "scheme", "region", "session_token"}:
        raise ValueError(
            f"its options are endpoint_override, scheme, region and session_token, not {min(unknown)}"
        )
    if login:
        options["access_key"], _, options["secret_key"] = map(unquote, login.partition(":"))
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        options.setdefault("endpoint_override", endpoint)
    if "endpoint_override" in options:
        options.setdefault("region", os.environ.get("AWS_REGION", "us-east-1"))
    elif "region" not in options:
        options["region"] = fs.resolve_s3_region(path.partition("/")[0])
    system = fs.S3FileSystem(
        connect_timeout=_CONNECT_SECONDS,
        request_timeout=_ANSWER_SECONDS,
        retry_strategy=fs.AwsStandardS3RetryStrategy(_S3_ATTEMPTS),
        **options,
    )
    return system, unquote(path)
