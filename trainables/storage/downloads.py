"""torchvision's and torch's downloaders, made to give up on a silent server."""

import http.client
import socket
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 15  # Seconds without a byte.
DOWNLOAD_ERRORS = (OSError, RuntimeError, http.client.HTTPException)


@contextmanager
def impatient() -> Iterator[None]:
    """Make the sockets that are opened in the block time out after `PATIENCE` seconds of silence."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(PATIENCE)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)
