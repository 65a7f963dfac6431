"""Keeping secrets out of `runs`, messages and logs."""

import re
from collections.abc import Mapping
from typing import Any

_HIDDEN = "***"
_SECRET_NAME = (
    r"secret|passw|pwd|token|credential|sas\b|authorization|(?:access|account|api|private)[._-]?key"
)
_IN_TEXT = (
    re.compile(r"(?<=://)([^\s/:@]*:)(?P<secret>\S+)(?=@)"),
    re.compile(r"(://[^\s?]*\?)(?P<secret>[^\s'\"`]*=[^\s'\"`)]*)"),
    re.compile(rf"(?i)((?:{_SECRET_NAME})[\w.]*=)(?P<secret>[^\s;&'\"]+)"),
)
_SHORTEST = 4  # a shorter value would blank out parts of ordinary words
_known: set[str] = set()


def remember(name: str, value: str) -> None:
    """Note the secrets in a setting, so that they are hidden even where Spark respells it."""
    found = [match["secret"] for pattern in _IN_TEXT for match in pattern.finditer(value)]
    if re.search(_SECRET_NAME, name, re.IGNORECASE):
        found.append(value)
    _known.update(s for s in found if len(s) >= _SHORTEST and s.lower() not in ("true", "false"))


def redact(text: str) -> str:
    """Hide the remembered secrets in a text, and anything that looks like one."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, _HIDDEN)
    for pattern in _IN_TEXT:
        text = pattern.sub(rf"\1{_HIDDEN}", text)
    return text


def redact_settings(value: Any, name: str = "") -> Any:
    """Copy settings with their secrets hidden."""
    if isinstance(value, Mapping):
        return {key: redact_settings(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [redact_settings(item, name) for item in value]
    if not isinstance(value, str):
        return value
    is_secret = name.startswith("spark.") and re.search(_SECRET_NAME, name, re.IGNORECASE)
    return _HIDDEN if is_secret else redact(value)
