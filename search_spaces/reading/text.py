"""The encoding of a text file that a user has saved."""

import json


def encoding_of(raw: bytes, named: str | None = None) -> str:
    """The encoding that the first bytes show, as a byte-order mark does. Else the `named` one, or UTF-8."""
    shown = json.detect_encoding(raw)
    return named if named and shown == "utf-8" else shown
