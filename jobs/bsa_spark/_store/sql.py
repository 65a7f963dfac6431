"""Users' text in SQL, where it must stay text."""

import re

from bsa_spark._errors import InputError

_PART = r"`(?:[^`]|``)+`|[^.`]+"


def identifier(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def dotted(name: str) -> str:
    """A name such as `catalog.schema`, whose parts may be in backticks already."""
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", name):
        raise InputError(f"output.schema must be a name such as catalog.schema, not {name!r}.")
    return ".".join(
        part if part[0] == "`" else identifier(part) for part in re.findall(_PART, name)
    )


def text(value: str) -> str:
    """Anything but plain text goes in hex: escapes depend on settings, and `${…}` is filled."""
    if re.fullmatch(r"[\w .:/-]*", value, re.ASCII):
        return f"'{value}'"
    return f"CAST(X'{value.encode().hex()}' AS STRING)"


def own_text(value: str) -> str:
    """A comment or property of ours, where only a literal will do."""
    return "'" + value.replace("'", "’") + "'"
