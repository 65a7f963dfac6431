"""Users' text in SQL, where it must stay text."""

import re
from collections.abc import Collection, Iterable, Sequence

from bsa_spark._errors import InputError

_PART = r"`(?:[^`]|``)+`|[^.`]+"


def identifier(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def dotted(name: str) -> str:
    """Quote a name such as `catalog.schema`, whose parts may be in backticks already."""
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", name):
        raise InputError(f"output.schema must be a name such as catalog.schema, not {name!r}.")
    return ".".join(
        part if part[0] == "`" else identifier(part) for part in re.findall(_PART, name)
    )


def text(value: str) -> str:
    """Quote text. Odd text goes in hex: escapes depend on settings, and `${…}` is filled in."""
    if re.fullmatch(r"[\w .:/-]*", value, re.ASCII):
        return f"'{value}'"
    return f"string(unhex('{value.encode().hex()}'))"


def among(column: str, values: Iterable[str]) -> str:
    """Write the condition that a column has one of these values."""
    texts = ", ".join(map(text, values))
    return f"{column} IN ({texts})" if texts else "false"


def matching(columns: Sequence[str], rows: Collection[Sequence[str]]) -> str:
    """Write the condition that the columns have the values of one of a few rows."""
    # Only a condition on a single column lets the reader skip files and pages.
    by_column = (among(name, sorted({row[at] for row in rows})) for at, name in enumerate(columns))
    exact = (
        " AND ".join(f"{name} = {text(value)}" for name, value in zip(columns, row, strict=True))
        for row in rows
    )
    return f"{' AND '.join(by_column)} AND ({joined([*exact] or ['false'], 'OR')})"


def joined(parts: Sequence[str], operator: str) -> str:
    """Join parts as a balanced tree, since a long chain is deeper than a parser goes."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return f"({joined(parts[:half], operator)}) {operator} ({joined(parts[half:], operator)})"


def literal(value: str) -> str:
    """Quote a table's comment or property, which must be a literal. It is never a user's text."""
    return f"'{unquoted(value)}'"


def unquoted(value: str) -> str:
    """Replace apostrophes, which Spark's versions and settings do not escape alike."""
    return value.replace("'", "’")
