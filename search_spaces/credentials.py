"""Keeping the passwords and keys in a URI out of everything that is written."""

import os
import re
from collections.abc import Iterable
from urllib.parse import unquote

# Whatever stands before a bucket, user:password, or a token alone. host:port/ is no password.
_LOGIN = re.compile(r"(?:(?<=s3://)[^\s?]*|(?<=://)[^\s/@:]*:(?!\d+/)\S*|(?<=https://)[^\s/@]+)@")
_IN_QUERY = re.compile(
    r"(?<=[?&])\w*(?:password|pwd|secret|token|key|signature|credential|sig)\w*=([^&\s\"']*)&?", re.IGNORECASE
)
_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SECURITY_TOKEN",
    "AWS_SESSION_TOKEN",
    "MLFLOW_TRACKING_PASSWORD",
    "MLFLOW_TRACKING_TOKEN",
    "RAY_AUTH_TOKEN",
)
_SHORTEST = 6  # A shorter one is hidden only inside its URI: elsewhere it would be an ordinary word.


def without_credentials(text: str) -> str:
    """A URI, or text with URIs in it."""
    bare = _LOGIN.sub("", text)
    shorter = _IN_QUERY.sub("", bare)
    return bare if shorter == bare else shorter.rstrip("?&")


class Censor:
    """Hides the credentials of these URIs, and those in the environment, wherever a library repeats them."""

    def __init__(self, uris: Iterable[str | None]) -> None:
        found = [os.environ.get(name, "") for name in _VARIABLES]
        for uri in filter(None, [*uris, os.environ.get("MLFLOW_TRACKING_URI")]):
            found += _IN_QUERY.findall(uri)
            if login := _LOGIN.search(uri):
                parts = login[0].removesuffix("@").split(":", 1)
                found += parts if uri.startswith("s3:") else parts[-1:]
        spellings = {spelling for secret in found for spelling in (secret, unquote(secret))}
        self._secrets = sorted((each for each in spellings if len(each) >= _SHORTEST), key=len, reverse=True)

    def __call__(self, text: str) -> str:
        if "://" in text:
            text = without_credentials(text)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text
