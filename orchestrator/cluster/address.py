"""Which Ray cluster to join. The address is tried first, since Ray would try a dead one for minutes."""

import os
import socket
from urllib.parse import urlsplit

from search_spaces.errors import InputError

_SECONDS = 4
_HTTP2_HELLO = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\0\0\0\4\0\0\0\0\0"
_SETTINGS_FRAME = 4


def cluster_address(given: str | None) -> str | None:
    """The checked address of the cluster to join, or None if the study is to start its own Ray."""
    address = given or os.environ.get("RAY_ADDRESS")
    if not address or address == "local":
        return None
    source = "--address" if given else "RAY_ADDRESS"
    if "://" in address:
        raise InputError(
            f"{source}: the driver must run on a node of the cluster. Give the head's HOST:PORT there, or "
            "send the command with `ray job submit`. `--address local` stays on this machine."
        )
    if address != "auto":
        require_answer(address, source)
    return address


def require_answer(address: str, source: str) -> None:
    """Refuse an address at which no Ray head answers. `source` is the option or variable that gave it."""
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError
    except ValueError:
        raise InputError(f"{source}: expected HOST:PORT, auto or local, got {address!r}.") from None
    try:
        with socket.create_connection((parts.hostname, parts.port), _SECONDS) as link:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                link.sendall(_HTTP2_HELLO)
                if link.recv(9)[3:4] != bytes([_SETTINGS_FRAME]):
                    raise OSError("another kind of server listens there")
    except OSError as error:
        raise InputError(
            f"{source}: no Ray head answers at {address} ({error.strerror or error}). Check the address that "
            "`ray start --head` printed, or use `--address local`."
        ) from None
