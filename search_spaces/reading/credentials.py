"""Keeping the passwords and keys in a URI, or in a factory's arguments, out of what others may read."""

import os
import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote

# A login is whatever stands before a bucket, user:password, or a token alone. host:port/ is no password.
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
_SHORTEST = 6  # A shorter secret is hidden only inside its URI: elsewhere it would be an ordinary word.

WITHHELD = "***"
# The end of an argument's name that marks any value as a secret, and those that mark only a text as one.
_PASSWORD_NAME = re.compile(
    r"(?:pass(?:word|wd|phrase)|secret|credential|(?<![a-z])(?:pass|pwd?|pin))s?$", re.I
)
_KEY_NAME = re.compile(r"(?:token|key|auth(?:orization)?|cookie|signature|dsn|login)s?$", re.I)
_HOLDS_A_SECRET = re.compile(r"(?:password|pwd|secret|token|key)\s*[=:]|^bearer\s", re.I)


def without_credentials(text: str) -> str:
    """Removes the logins and secret query values from a URI, or from text with URIs in it."""
    bare = _LOGIN.sub("", text)
    shorter = _IN_QUERY.sub("", bare)
    return bare if shorter == bare else shorter.rstrip("?&")


def without_secrets(value: Any, name: str = "", every_text: bool = False) -> Any:
    """A factory's arguments, with each one withheld whose name or form marks it as a secret."""
    is_password, is_text = _PASSWORD_NAME.search(name), isinstance(value, str)
    if isinstance(value, dict):  # All that lies under a secret's name is secret.
        inherits = is_password or _KEY_NAME.search(name)
        return {
            key: without_secrets(each, name if inherits else key, every_text) for key, each in value.items()
        }
    if isinstance(value, list):
        return [without_secrets(each, name, every_text) for each in value]
    if value is None or isinstance(value, bool) or not (is_text or is_password):
        return value
    if is_password or every_text or _KEY_NAME.search(name):
        return WITHHELD
    return WITHHELD if _HOLDS_A_SECRET.search(bare := without_credentials(value)) else bare


def secrets_in(arguments: Any) -> list[str]:
    """The values that `without_secrets` changes."""

    def changed(own: Any, shown: Any) -> list[str]:
        if isinstance(own, dict | list):
            keys = own if isinstance(own, dict) else range(len(own))
            return [secret for key in keys for secret in changed(own[key], shown[key])]
        return [] if own == shown else [str(own)]

    return changed(arguments, without_secrets(arguments))


class Censor:
    """Hides `secrets`, and the credentials of `uris` and of the environment, wherever they are repeated."""

    def __init__(self, uris: Iterable[str | None], secrets: Iterable[str] = ()) -> None:
        found = [*secrets, *(os.environ.get(name, "") for name in _VARIABLES)]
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
            text = text.replace(secret, WITHHELD)
        return text
